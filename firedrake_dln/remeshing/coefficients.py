"""The Functions and Constants that ``build`` has made, and which of them have changed since."""

from __future__ import annotations

import firedrake as fd
import numpy as np

from .._dofs import flat, share_values
from .._private import is_view
from ..stepping.firedrake_system import FiredrakeSystem
from ..stepping.protocol import Datum


class Coefficients:
    """Numbers them in the order in which they were made, which is the same in each call of ``build``."""

    def __init__(self, system: FiredrakeSystem, attached: list[Datum], first_constant: int) -> None:
        """Constants that count from ``first_constant`` were made by ``build``. Older ones serve all meshes."""
        mesh = system.layout.V[0].mesh()
        self._layout, variables = system.layout, system.written_in
        self.all: list[Datum] = []
        in_equation, in_bounds = system.coefficients(), system.data_of_bounds()
        everything = [*in_equation, *in_bounds, *attached]
        attached = [c for c in attached if not (isinstance(c, fd.Cofunction) or self._is_view(c, variables.u0))]
        # Checkpoints store these numbers, and older ones lack the later groups.
        for group in (in_equation, in_bounds, attached):
            found = [c for c in group if not any(c is own for own in (*vars(variables).values(), *self.all))]
            constants = [c for c in found if isinstance(c, fd.Constant) and c.count() >= first_constant]
            functions = [c for c in found if not isinstance(c, fd.Constant) and mesh in list(c.function_space().mesh())]
            self.all += [*sorted(functions, key=lambda c: c.count()), *sorted(constants, key=lambda c: c.count())]
        fields = dict.fromkeys(c for c in everything if not isinstance(c, fd.Constant))
        #: Those on other meshes, such as one of points, with their first values. No transfer carries them.
        self._elsewhere = {c: flat(c) for c in fields if mesh not in list(c.function_space().mesh())}
        self._first = [flat(c) for c in self.all]
        self._versions = [_version(c) for c in self.all]
        self._taken_over: set[int] = set()

    def _is_view(self, datum: Datum, u0: fd.Function) -> bool:
        return isinstance(datum, fd.Function) and self._layout.anywhere(share_values(datum, u0))

    def changed(self) -> dict[int, Datum]:
        """Return, by their numbers, those that have changed on this mesh or on an earlier one."""
        flags = [
            _version(c) is not version or not np.array_equal(flat(c), first, equal_nan=True)
            for c, first, version in zip(self.all, self._first, self._versions, strict=True)
        ]
        numbers = self._taken_over.union(np.flatnonzero(self._layout.max(np.array(flags, dtype=float))).tolist())
        if any(isinstance(self.all[n], fd.Cofunction) for n in numbers):
            raise ValueError(
                "A Cofunction in F has changed, and cannot be carried to a new mesh. Write it as a Function times the "
                "test function."
            )
        self._taken_over = numbers  # One that gets its first value again may differ from a stored one.
        return {n: self.all[n] for n in sorted(numbers)}

    def has_stranded(self, new: Coefficients) -> bool:
        """Tell whether a field on another mesh has changed, and the next call of ``build`` has made its own."""
        own = (c for c in self._elsewhere if not new.holds_elsewhere(c))
        return self._layout.anywhere(any(not np.array_equal(flat(c), self._elsewhere[c], equal_nan=True) for c in own))

    def holds_elsewhere(self, field: Datum) -> bool:
        """Tell whether the model holds this very field of another mesh."""
        return field in self._elsewhere

    def like(self, number: int, kind: Datum | str) -> Datum:
        """Return the one that is to take over from a changed one, or from one with this `description`."""
        wanted = kind if isinstance(kind, str) else description(kind)
        if number >= len(self.all) or description(self.all[number]) != wanted:
            raise ValueError(
                f"build must make the same Functions and Constants in the same order on each mesh, but now it has "
                f"no {wanted} where the last call had one that has changed since."
            )
        self._taken_over.add(number)
        return self.all[number]


def _version(coefficient: Datum) -> object:
    """Return what stands for a Function on the tape, where a change of size zero has a derivative."""
    return coefficient.block_variable if isinstance(coefficient, fd.Function) and not is_view(coefficient) else None


def description(coefficient: Datum) -> str:
    """Return what two coefficients on different meshes must have in common."""
    if isinstance(coefficient, fd.Constant):
        return f"Constant of shape {coefficient.ufl_shape}"
    spaces = coefficient.function_space()
    return "Function in " + " × ".join(
        f"{V.ufl_element().family()} {V.ufl_element().degree()} {V.value_shape}" for V in spaces
    )
