"""The test that a model treats its order parameters alike. Else a move would change a grain's properties."""

from __future__ import annotations

import numpy as np

from ..numerics.history import Array
from ..stepping.form_system import FormSystem
from .census import Indices

#: The size of the disturbance under which the equations are compared, and the relative gap that counts.
DISTURBANCE, ASYMMETRY = 0.05, 1e-8


def require_symmetry(system: FormSystem, entries: Indices, level: Array, time: float, step: float) -> None:
    """Refuse equations, Dirichlet data or bounds that a swap or a shift of the order parameters changes.

    Those two make up every permutation.
    """
    layout, count = system.layout, entries.shape[1]
    # A field that is still zero would hide the terms that it multiplies.
    mixed = level + DISTURBANCE * layout.uniform_noise(2) * layout.spread(layout.peaks(level)[0] == 0)
    huge = np.full(layout.size, 1e30)
    # Each parameter gets a part of the whole at each node, so that every term acts.
    shares = layout.uniform_noise(1)[entries] / count
    mixed[entries] += DISTURBANCE * (shares * level[entries].sum(axis=1, keepdims=True) - level[entries])
    # A rate may outweigh all other terms, so they are compared without one too.
    residuals = [system.one_leg.residual_between(old, mixed, time, step) for old in (level, mixed)]
    walls = system.dirichlet_mask
    data = [1.0 * walls, walls * system.boundary_level(time)]
    if not system.one_leg.solver.tied_fields:
        data += [system.within_bounds(sign * huge) for sign in (1, -1)]
    for order in (np.roll(np.arange(count), 1), np.array([1, 0, *range(2, count)])[:count] % count):
        index = np.arange(layout.size)
        index[entries] = entries[:, order]
        others = [system.one_leg.residual_between(old[index], mixed[index], time, step) for old in (level, mixed)]
        for plain, permuted in zip(residuals + data, others + data, strict=True):
            gap, size = layout.peaks(np.nan_to_num(permuted - plain[index]), np.nan_to_num(plain))
            if (gap > ASYMMETRY * size).any():
                raise ValueError(
                    "Grains cannot be used with a model that tells its order parameters apart, since a move would "
                    "change the grain. Give them all the same terms, boundary conditions and bounds, and leave other "
                    "fields out, as in Grains(fields=[1, 2, 3])."
                )
