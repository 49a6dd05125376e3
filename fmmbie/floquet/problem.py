"""The cell problem at a Bloch phase: a small system on one cell's interface and ports.

A state (a, b) holds all that comes in to the background obstacles, on their interface, and the field
from far cells on the ports. A forcing (g, s) holds an extra incoming field and extra port charges:

    b = F(β) (O a + s),    a = g + Σ Nₘ exp(iβm) a + R b.

W(β) is the matrix that takes the forcing to the state.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fmmbie.floquet.bloch import Bloch
from fmmbie.floquet.lattice import Lattice
from fmmbie.numerics.arrays import Array
from fmmbie.numerics.dense import inverse_of

BATCH_ENTRIES = 2**18  # small systems are solved this many matrix entries at a time
KEPT_BYTES = 2**30  # of factorisations, which the IFB nodes need three times


@dataclass(frozen=True)
class CellProblem:
    lattice: Lattice
    neighbours: Array  # Nₘ for the near m ≠ 0, ascending: (cells, interface, interface)
    outward: Array  # O: (ports, interface)
    inward: Array  # R: (interface, ports)
    label: str  # a fingerprint, under which a checkpoint files solves

    @property
    def interface(self) -> int:
        return len(self.inward)

    @property
    def size(self) -> int:
        return sum(self.inward.shape)

    @property
    def batch(self) -> int:
        """How many phases are best solved together."""
        return int(np.clip(BATCH_ENTRIES // self.size**2, 1, 16))

    @property
    def shifts(self) -> Array:
        near = len(self.neighbours) // 2
        return np.r_[-near:0, 1 : near + 1]

    def respond(self, bloch: Bloch, forcing: Array, keep: bool = False) -> Array:
        """W(β) times the forcing, which is (size, columns) or (phases, size, columns).

        With `keep`, these phases will be asked for again.
        """
        count, r, columns = len(bloch), self.interface, forcing.shape[-1]
        inverse, sums, weights = self._factors(bloch, keep)
        charges = forcing[..., r:, :].reshape(*forcing.shape[:-2], *sums.shape[1:3], columns)
        passed = sums @ charges
        rhs = np.empty((count, r + 2, columns), complex)
        rhs[:, :r] = forcing[..., :r, :] + self.inward @ passed.reshape(count, self.size - r, columns)
        rhs[:, r:] = weights[:, :, None] * (self.lattice.grazing @ charges)
        solved = inverse @ rhs
        sent = (self.outward @ solved[:, :r]).reshape(passed.shape)
        passed += sums @ sent + self.lattice.grazing[:, None] * solved[:, r:, None]
        return np.concatenate([solved[:, :r], passed.reshape(count, self.size - r, columns)], axis=1)

    def matrices(self, bloch: Bloch) -> Array:
        """W(β) itself, (phases, size, size). It is `respond` to the identity, less the zeros."""
        count, r, grazing = len(bloch), self.interface, self.lattice.grazing
        inverse, sums, weights = self._factors(bloch, False)
        p = len(grazing)
        enter, leave = np.zeros((count, r + 2, 2 * p), complex), np.zeros((count, 2 * p, r + 2), complex)
        result = np.empty((count, self.size, self.size), complex)
        ways = slice(p), slice(p, None)
        for side, way in enumerate(ways):
            np.matmul(self.inward[:, way], sums[:, side], out=enter[:, :r, way])
            np.matmul(sums[:, side], self.outward[way], out=leave[:, way, :r])
            enter[:, r + side, way], leave[:, way, r + side] = weights[:, side, None] * grazing, grazing
        solved = np.concatenate([inverse[:, :, :r], inverse @ enter], axis=2)
        result[:, :r] = solved[:, :r]
        np.matmul(leave, solved, out=result[:, r:])
        for side, way in enumerate(ways):
            result[:, r:, r:][:, way, way] += sums[:, side]
        return result

    def has_kept(self, bloch: Bloch) -> bool:
        return bloch.key in self._kept

    def forget(self) -> None:
        self._kept.clear()

    def least_singular_value(self, bloch: Bloch) -> Array:
        """Of the system at each phase. It vanishes where the row has a mode."""
        return np.linalg.svd(self._system(bloch)[0], compute_uv=False)[:, -1]

    @cached_property
    def _kept(self) -> dict[bytes, tuple[Array, Array, Array]]:
        return {}

    def _factors(self, bloch: Bloch, keep: bool) -> tuple[Array, Array, Array]:
        if self.has_kept(bloch):
            return self._kept[bloch.key]
        system, sums, weights = self._system(bloch)
        factors = np.array([inverse_of(matrix) for matrix in system]), sums, weights
        if keep and len(self._kept) * (system.nbytes + sums.nbytes) < KEPT_BYTES:
            self._kept[bloch.key] = factors
        return factors

    def _system(self, bloch: Bloch) -> tuple[Array, Array, Array]:
        """The equations for a and for the two grazing waves' amplitudes, which stay finite at an anomaly."""
        count, r, grazing = len(bloch), self.interface, self.lattice.grazing
        sums, weights = self.lattice.sums(np.column_stack([bloch.right, bloch.left]).ravel())
        sums, weights = sums.reshape(count, 2, *sums.shape[1:]), weights.reshape(count, 2)
        scale = 1 / (1 + np.abs(weights))
        outward = self.outward.reshape(2, len(grazing), r)
        system = np.zeros((count, r + 2, r + 2), complex)
        system[:, :r, :r] -= np.tensordot(np.exp(1j * bloch.beta[:, None] * self.shifts), self.neighbours, 1)
        system[:, :r, :r] -= self.inward @ (sums @ outward).reshape(count, -1, r)
        system[:, :r, r:] = -self.inward.reshape(r, 2, -1) @ grazing
        system[:, r:, :r] = -(scale * weights)[:, :, None] * (grazing @ outward)
        diagonal = np.einsum("nii->ni", system)
        diagonal[:, :r] += 1
        diagonal[:, r:] = scale
        return system, sums, scale * weights
