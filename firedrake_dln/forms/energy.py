"""Free energies, and the marks by which a stepper finds their terms in ``F``."""

from __future__ import annotations

from enum import Enum, auto

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.classes import Coefficient, Label, Variable

from .expressions import (
    Expr,
    degrees,
    expand_user_derivatives,
    find,
    map_integrals,
    with_outer_lags,
)
from .quadrature import pin_quadrature
from .subdomains import with_indicators


class Part(Enum):
    """The role of a marked term. The last two cancel, unless a scheme treats them differently."""

    QUADRATIC = auto()
    POTENTIAL = auto()
    CONCAVE = auto()
    MINUS_CONCAVE = auto()


class EnergyLabel(Label):
    """The label of a ``ufl.Variable`` that holds a term of an energy's variation."""

    def __init__(self, energy: FreeEnergy, part: Part, pairs: list[tuple[Expr, Expr]]) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.energy = energy
        self.part = part
        #: What is varied, each with its direction.
        self.pairs = pairs


def energy_label(node: Expr) -> EnergyLabel | None:
    """Return the label of ``node``, if it is a marked term."""
    if isinstance(node, Variable) and isinstance(node.ufl_operands[1], EnergyLabel):
        return node.ufl_operands[1]
    return None


def holds_energy(expression: Expr) -> bool:
    """Tell whether there is a marked term in ``expression``."""
    return any(energy_label(node) for node in find(expression, Variable))


class FreeEnergy:
    """The energy ``quadratic + potential + kinetic`` of a gradient flow, which may be coupled to a flow.

    Parameters
    ----------
    quadratic : ufl.Form or None
        A functional that is quadratic in the unknown and not negative, such as ``inner(grad(u), grad(u)) / 2 * dx``.
    potential : ufl.Form or None
        The rest. It may be any function of the unknown and of its derivatives.
    concave : ufl.Form, optional
        The concave part of ``potential``, sign included, for `ConvexSplittingDLN`. It is not added again.
    kinetic : ufl.Form, optional
        A quadratic functional, such as ``inner(velocity, velocity) / 2 * dx``, that needs no `variation`: its ``Dt``
        term in ``F`` stands for it.

    Attributes
    ----------
    form : ufl.Form
        The whole energy, to ``assemble``.
    quadratic, potential, concave, kinetic : ufl.Form
        The parts, each with the quadrature rule that its variation uses too.

    Examples
    --------
    >>> energy = FreeEnergy(eps**2 / 2 * inner(grad(u), grad(u)) * dx, (u**2 - 1) ** 2 / 4 * dx)
    >>> F = inner(Dt(u), v) * dx + energy.variation(u, v)
    """

    def __init__(
        self,
        quadratic: ufl.Form | None,
        potential: ufl.Form | None,
        concave: ufl.Form | None = None,
        *,
        kinetic: ufl.Form | None = None,
    ) -> None:
        self.quadratic = _functional("quadratic", quadratic)
        self.potential = _functional("potential", potential)
        self.concave = _functional("concave", concave)
        self.kinetic = _functional("kinetic", kinetic)
        self.form = ufl.Form([*self.quadratic.integrals(), *self.potential.integrals(), *self.kinetic.integrals()])
        if self.quadratic.empty() and self.potential.empty():
            raise ValueError("A FreeEnergy needs a quadratic part or a potential, but both are empty.")
        # The unknown is not named yet, but a term that is quadratic in none of its functions is already wrong.
        for name, part in (("quadratic", self.quadratic), ("kinetic", self.kinetic)):
            for integral in part.integrals():
                if len(functions := find(integral.integrand(), Coefficient)) == 1:
                    _require_quadratic(
                        name, integral.integrand(), [f for f in functions if f.ufl_element().family() != "Real"]
                    )

    def variation(self, u: Expr, v: Expr) -> ufl.Form:
        """Return the derivative of the energy with respect to ``u``, in the direction ``v``.

        Parameters
        ----------
        u : Function, a part of ``split(z)``, or a sequence of such parts
            What is varied.
        v : TestFunction, a part of ``TestFunctions(Z)``, or a sequence of such parts
            The direction, of the same shape. In a mixed system it selects the equation that gets the term.

        Returns
        -------
        ufl.Form
            An ordinary form, which Irksome's own methods accept too.
        """
        fields, directions = _paired_components(u, v)
        for name, part in (("quadratic", self.quadratic), ("kinetic", self.kinetic)):
            for integral in part.integrals():
                _require_quadratic(
                    name, integral.integrand(), [f for field in fields for f in find(field, Coefficient)]
                )

        def marked(functional: ufl.Form, part: Part, sign: int = 1) -> list[ufl.Integral]:
            if functional.empty():
                return []
            label = EnergyLabel(self, part, list(zip(fields, directions, strict=True)))
            varied = expand_derivatives(ufl.derivative(functional, fields, directions))
            integrals = varied.integrals() if isinstance(varied, ufl.Form) else ()
            return map_integrals(integrals, lambda integrand: Variable(sign * integrand, label))

        integrals = marked(self.quadratic, Part.QUADRATIC) + marked(self.potential, Part.POTENTIAL)
        if not integrals:
            raise ValueError(
                f"The energy does not depend on {u}. Write it in the unknown itself, or in the parts of split(z)."
            )
        return ufl.Form(integrals + marked(self.concave, Part.CONCAVE) + marked(self.concave, Part.MINUS_CONCAVE, -1))


def _functional(name: str, form: object) -> ufl.Form:
    if form is None or (isinstance(form, int | float) and form == 0):
        return ufl.Form([])
    if not isinstance(form, ufl.Form):
        raise TypeError(f"{name} must be a UFL functional, not {type(form).__name__}. Multiply it by a measure, as dx.")
    if form.arguments():
        raise ValueError(f"{name} holds a test or trial function. Give the energy itself, not its variation.")
    integrals = map_integrals(with_indicators(form.integrals()), with_outer_lags)
    return ufl.Form(pin_quadrature(map_integrals(integrals, expand_user_derivatives)))


def _require_quadratic(name: str, integrand: Expr, unknowns: list[Expr]) -> None:
    if degrees(integrand, unknowns)[1] > 2:
        raise ValueError(
            f"The energy's `{name}` part is not quadratic in the unknown, so the energy law would be lost. "
            + (
                f"Move this term to `potential`: {integrand}"
                if name == "quadratic"
                else "Leave it out if the density varies."
            )
        )


def _paired_components(u: Expr, v: Expr) -> tuple[tuple[Expr, ...], tuple[Expr, ...]]:
    """Return whole functions and scalar components, which is what UFL can differentiate by, with their directions."""
    us, vs = (tuple(x) if isinstance(x, list | tuple) else (x,) for x in (u, v))
    shapes = [[getattr(part, "ufl_shape", None) for part in parts] for parts in (us, vs)]
    if shapes[0] != shapes[1] or None in shapes[0]:
        raise ValueError(f"variation(u, v) needs UFL fields of the same shapes, but got {shapes[0]} and {shapes[1]}.")
    pairs = []
    for field, direction in zip(us, vs, strict=True):
        if isinstance(field, Coefficient) or not field.ufl_shape:
            pairs.append((field, direction))
        else:
            pairs.extend((field[index], direction[index]) for index in np.ndindex(field.ufl_shape))
    return tuple(field for field, _ in pairs), tuple(direction for _, direction in pairs)
