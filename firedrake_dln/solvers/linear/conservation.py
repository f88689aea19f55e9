"""The correction after which even a loose solve keeps what the equation conserves."""

from __future__ import annotations

import numpy as np

from ...numerics.history import Array
from ...numerics.scaling import solve_small
from ..jacobian import BlockJacobian
from ..residual import RATE

#: Where a reaction cancels more than this fraction of the mass matrix, a constant is no safe correction.
UNSAFE_REACTION = 0.5
#: A reaction counts above this fraction of the mass matrix. Below it may be the rounding of fluxes that cancel.
REACTION = 1e-4
#: A combination of sums vanishes below this fraction of their terms.
CONSERVED = 1e-12


class ConservationCorrection:
    """Adds a constant to each evolving component, so that the sum of its equations holds exactly.

    Each linear conservation law is a combination of those sums.
    """

    def __init__(self, jacobian: BlockJacobian, tied_fields: set[int]) -> None:
        self._jacobian, self._tied_fields = jacobian, tied_fields
        self._version = 0
        self._constants: dict[int, Array] = {}
        self._laws, self._age = np.empty((0, 0)), 0
        #: A version of the matrix, and the map from its defects to the constants that remove them.
        self._known_shifts = -1, np.empty((0, 0))

    def correct(self, right: Array, solution: Array) -> None:
        """Change ``solution`` in place."""
        jacobian, layout = self._jacobian, self._jacobian.layout
        if jacobian.has_new_parts_since(self._version):
            self._version = jacobian.version
            self._sum_rows()
        if not self._rows:
            return
        weights = [jacobian.weights[kind] for kind in self._sums]
        defects = np.array([right[rows] @ one for rows, one in self._rows])
        for weight, sums in zip(weights, self._sums.values(), strict=True):
            defects -= weight * (sums @ solution)
        if self._known_shifts[0] != jacobian.version or jacobian.coupling is not None:
            self._known_shifts = jacobian.version, self._shifts_of_defects()
        for (columns, one), shift in zip(self._columns, self._known_shifts[1] @ layout.sum(defects), strict=True):
            solution[columns] += shift * one

    def _shifts_of_defects(self) -> Array:
        jacobian = self._jacobian
        matrix = np.sum([jacobian.weights[kind] * part for kind, part in self._of_constants.items()], axis=0)
        mass = jacobian.weights[RATE] * np.diag(self._of_constants[RATE])
        safe = np.flatnonzero(np.diag(matrix) * np.sign(mass) > (1 - UNSAFE_REACTION) * np.abs(mass))
        laws = np.eye(len(mass))[safe] if jacobian.coupling is None else self._laws_of_coupling()
        if not len(laws):
            return np.zeros(matrix.shape)
        reduced = laws @ matrix @ laws.T
        # Least squares would leak rounding into a component that is zero, and that no other acts on.
        acts_on = np.linalg.matrix_power((reduced != 0) | np.eye(len(laws), dtype=bool), len(laws))
        return laws.T @ (solve_small(reduced, np.eye(len(laws))) * acts_on) @ laws

    def _laws_of_coupling(self) -> Array:
        """Return the combinations of the sums to which a coupling without a matrix adds nothing, as rows."""
        coupling, layout, count = self._jacobian.coupling, self._jacobian.layout, len(self._rows)
        assert coupling is not None
        self._age += 1
        # At a special state, such as a pure phase, it may seem to conserve more. So they are sought ever less often.
        if self._laws.shape[1] != count or (len(self._laws) and self._age.bit_count() == 1):
            products = (coupling.product(layout.noise(seed)) for seed in range(count + 1))
            parts = [[(p[rows] @ one, np.abs(p[rows]) @ np.abs(one)) for rows, one in self._rows] for p in products]
            sums, sizes = layout.sum(np.array(parts)).transpose(2, 0, 1)
            scales = np.where(sizes.any(axis=0), sizes.max(axis=0), 1.0)
            _, values, vectors = np.linalg.svd(np.nan_to_num(sums / scales), full_matrices=False)
            self._laws = layout.comm.bcast(vectors[values < CONSERVED] / scales)
        return self._laws

    def _sum_rows(self) -> None:
        jacobian, layout = self._jacobian, self._jacobian.layout
        #: The entries of each component, and the coefficients of its constant.
        self._rows: list[tuple[slice, Array]] = []
        self._columns: list[tuple[slice, Array]] = []
        row_fields: list[int] = []
        taken = jacobian.fixed_fields | self._tied_fields
        for i, j in sorted(jacobian.keys(RATE), key=lambda key: (key[0] != key[1], key)):
            if not taken & {i, j} and (size := layout.V[i].block_size) == layout.V[j].block_size:
                taken |= {i, j}
                for components, field in ((self._rows, i), (self._columns, j)):
                    if field not in self._constants:
                        self._constants[field] = layout.constant(field)
                    entries, one = layout.fields[field], self._constants[field]
                    components += [(slice(entries.start + n, entries.stop, size), one[n::size]) for n in range(size)]
                row_fields += [i] * size
        self._sums = {kind: np.zeros((len(self._rows), layout.size)) for kind, _ in jacobian.parts}
        lagged = np.zeros(layout.size)
        for n, ((rows, one), field) in enumerate(zip(self._rows, row_fields, strict=True)):
            ones = np.zeros(layout.size)
            ones[rows] = one
            for kind, matrix in jacobian.parts:
                blocks = {key: block for key, block in matrix.blocks.items() if key[0] == field}
                sums = jacobian.workspace.product(blocks, ones, transposed=True)
                self._sums[kind][n] += sums
                lagged += jacobian.weights[kind] * sums * (kind != RATE and (kind, matrix) in jacobian.lagged_parts)
        # One equation with a lagged reaction conserves nothing, and its sum would not be exact anyway.
        if len(self._rows) == 1:
            reaction, mass = layout.norms(lagged, jacobian.weights[RATE] * self._sums[RATE][0]).sum(axis=1)
            self._rows = [] if reaction > REACTION * mass else self._rows
        self._of_constants = {
            kind: layout.sum(np.array([[row[columns] @ one for columns, one in self._columns] for row in sums]))
            for kind, sums in self._sums.items()
        }
