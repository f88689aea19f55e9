"""Ready models. Each is a few lines on `FreeEnergy`."""

from __future__ import annotations

from collections.abc import Callable

import firedrake as fd
import ufl
from firedrake import dx, grad, inner
from irksome import Dt
from ufl.domain import extract_unique_domain

from .forms.energy import FreeEnergy
from .forms.expressions import Expr
from .forms.noise import WhiteNoise
from .numerics import checks

Density = Callable[[Expr], Expr]


def _interface_energy(u: Expr, epsilon: Expr | float, potential: Density | None, concave: Density | None) -> FreeEnergy:
    if potential is None:
        square = inner(u, u) if u.ufl_shape else u**2
        well, hump = (square - 1) ** 2 / 4, -square / 2 if concave is None else concave(u)
    elif callable(potential) and not isinstance(potential, ufl.classes.Expr):
        well, hump = potential(u), None if concave is None else concave(u)
    else:
        raise TypeError("potential must be a Python function of the field, such as lambda u: u**2 * (1 - u)**2.")
    measure = dx(extract_unique_domain(u))  # A part that is zero names no mesh.
    parts = epsilon**2 / 2 * inner(grad(u), grad(u)), well, hump
    return FreeEnergy(*(None if part is None else part * measure for part in parts))


def _evaluated(mobility: Expr | float | Density, u: Expr) -> Expr:
    return mobility if isinstance(mobility, int | float | ufl.classes.Expr) else mobility(u)


def _noise_at(temperature: Expr | float, seed: int, u: fd.Function, shape: tuple[int, ...]) -> WhiteNoise | None:
    is_number = not isinstance(temperature, ufl.classes.Expr)
    if is_number or isinstance(temperature, fd.Constant):
        checks.non_negative("temperature", temperature)
    return None if is_number and not temperature else WhiteNoise(u.function_space()[0].mesh(), shape, seed)


class AllenCahn:
    """The equation ``u_t = -mobility (W'(u) - ε² Δu) + source``.

    Parameters
    ----------
    u : Function
        The unknown, a scalar or a vector.
    epsilon : float or UFL expression
        The width of an interface.
    source : UFL expression, optional
        It may depend on ``t``.
    mobility : float, UFL expression or callable
        Positive. A callable gets the field.
    potential, concave : callable, optional
        Give ``W(u)`` and its concave part. The default is the double well ``(u² - 1)² / 4``.
    temperature : float or UFL expression
        ``kT``, in the units of the energy. Unless it is the number 0, the form gets `WhiteNoise` and needs `Langevin`.
    seed : int
        That of the noise.

    Attributes
    ----------
    form : ufl.Form
        The ``F`` for `TimeStepper`.
    energy : FreeEnergy
        ``∫ ε²/2 |∇u|² + W(u)``.
    noise : WhiteNoise or None
        The noise in the form.
    """

    def __init__(
        self,
        u: fd.Function,
        epsilon: Expr | float,
        source: Expr | float | None = None,
        *,
        mobility: Expr | float | Density = 1,
        potential: Density | None = None,
        concave: Density | None = None,
        temperature: Expr | float = 0,
        seed: int = 0,
    ) -> None:
        if not isinstance(u, fd.Function):
            raise TypeError(f"u must be the Function that holds the solution, not a {type(u).__name__}.")
        v = fd.TestFunction(u.function_space())
        self.energy = _interface_energy(u, epsilon, potential, concave)
        rate = Dt(u) if source is None else Dt(u) - source
        self.form = inner(rate, v) / _evaluated(mobility, u) * dx + self.energy.variation(u, v)
        self.noise = _noise_at(temperature, seed, u, v.ufl_shape)
        if self.noise is not None:
            self.form -= fd.sqrt(2 * temperature / _evaluated(mobility, u)) * inner(self.noise, v) * dx


class CahnHilliard:
    """The equations ``c_t = ∇·(mobility ∇μ) + source`` and ``μ = W'(c) - ε² Δc``, with no flux through the boundary.

    Parameters
    ----------
    z : Function
        The unknown ``(c, μ)``, on a mixed space ``V * V``. The start value of μ does not matter.
    epsilon, source, mobility, potential, concave, temperature, seed
        As for `AllenCahn`. The mobility may be zero in places.

    Attributes
    ----------
    form : ufl.Form
        The ``F`` for `TimeStepper`.
    energy : FreeEnergy
        ``∫ ε²/2 |∇c|² + W(c)``.
    noise : WhiteNoise or None
        The flux of noise in the form.
    """

    def __init__(
        self,
        z: fd.Function,
        epsilon: Expr | float,
        source: Expr | float | None = None,
        *,
        mobility: Expr | float | Density = 1,
        potential: Density | None = None,
        concave: Density | None = None,
        temperature: Expr | float = 0,
        seed: int = 0,
    ) -> None:
        if not isinstance(z, fd.Function) or len(z.function_space()) != 2:
            raise ValueError("CahnHilliard needs a Function with two fields, c and μ: z = Function(V * V).")
        (c, mu), (q, w) = fd.split(z), fd.TestFunctions(z.function_space())
        self.energy = _interface_energy(c, epsilon, potential, concave)
        rate = Dt(c) if source is None else Dt(c) - source
        transport = inner(rate, q) * dx + _evaluated(mobility, c) * inner(grad(mu), grad(q)) * dx
        self.form = transport + self.energy.variation(c, w) - inner(mu, w) * dx
        self.noise = _noise_at(temperature, seed, z, grad(q).ufl_shape)
        if self.noise is not None:
            self.form += fd.sqrt(2 * temperature * _evaluated(mobility, c)) * inner(self.noise, grad(q)) * dx
