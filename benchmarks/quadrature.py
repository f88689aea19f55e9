"""PFHub 1b on its box: Gauss-Lobatto quadrature against the default rule, and a spectral code against both."""

from typing import Any

import numpy as np
from firedrake import *
from irksome import Dt
from measure import fastest, finding
from pfhub_1b_spinodal import spinodal
from scipy.fft import dctn, idctn

from firedrake_dln import AdaptiveStepper, FreeEnergy, TimeStepper, VariableOrder, integrate

END = 100.0


def by_elements(measure: Any) -> float:
    """Return the energy at the end."""
    z, _ = spinodal(64)
    (c, mu), (q, w) = split(z), TestFunctions(z.function_space())
    energy = FreeEnergy(inner(grad(c), grad(c)) * measure, 5 * (c - 0.3) ** 2 * (0.7 - c) ** 2 * measure)
    F = (Dt(c) * q + 5 * inner(grad(mu), grad(q)) - mu * w) * measure + energy.variation(c, w)
    stepper = AdaptiveStepper(TimeStepper(F, VariableOrder(), Constant(0.0), Constant(0.01), z), rtol=1e-4)
    return integrate(stepper, END).energies[-1]


def by_cosines(points: int = 128, step: float = 0.25) -> float:
    """Return the energy at the end, by second-order backward differences with an extrapolated, stabilized force."""
    x, y = np.meshgrid(*[(np.arange(points) + 0.5) * 200 / points] * 2)
    ripple = np.cos(0.105 * x) * np.cos(0.11 * y) + (np.cos(0.13 * x) * np.cos(0.087 * y)) ** 2
    c = old = 0.5 + 0.01 * (ripple + np.cos(0.025 * x - 0.15 * y) * np.cos(0.07 * x - 0.02 * y))
    waves = np.add.outer(*[(np.pi * np.arange(points) / 200) ** 2] * 2)
    for n in range(round(END / step)):
        (ahead, known, weight), old = (2 * c - old, 2 * c - old / 2, 1.5) if n else (c, c, 1.0), c
        force = 10 * (ahead - 0.3) * (0.7 - ahead) * (1 - 2 * ahead) - 0.4 * ahead
        c = idctn((dctn(known) - 5 * step * waves * dctn(force)) / (weight + 5 * step * waves * (0.4 + 2 * waves)))
    return ((waves * dctn(c, norm="ortho") ** 2).sum() + (5 * (c - 0.3) ** 2 * (0.7 - c) ** 2).sum()) * (
        200 / points
    ) ** 2


def compared(name: str, peer: Any) -> float:
    """Return the default rule's time over that of a peer, and note how far their energies are apart."""
    energies = {}
    runs = {"default": lambda: by_elements(dx), name: peer}
    times = fastest({key: lambda key=key, run=run: energies.update({key: run()}) for key, run in runs.items()}, 2)
    finding(f"PFHub 1b to 100, {name}: gap in the energy", abs(energies[name] / energies["default"] - 1))
    return times["default"] / times[name]


def lumped_quadrature() -> None:
    """PFHub 1b to t = 100 with Gauss-Lobatto quadrature."""
    gain = compared("Gauss-Lobatto", lambda: by_elements(dx(scheme="KMV", degree=2)))
    finding("PFHub 1b to 100, Gauss-Lobatto: times faster than the default rule", gain, at_least=1)


def spectral_code() -> None:
    """PFHub 1b to t = 100 by cosine transforms."""
    finding("PFHub 1b to 100, a spectral code: times faster than we are", compared("a spectral code", by_cosines))
