"""The cell problem at a Bloch phase: a small system on one cell's interface and ports.

A state (a, b) holds all that comes in to the background obstacles, on their interface, and the field
from far cells on the ports. A forcing (g, s) holds an extra incoming field and extra port charges:

    b = F(β) (O a + s),    a = g + Σ Nₘ exp(iβm) a + R b.

W(β) is the matrix that takes the forcing to the state.
"""

from dataclasses import dataclass

import numpy as np

from fmmbie.arrays import Array
from fmmbie.floquet.bloch import Bloch
from fmmbie.floquet.lattice import Lattice

BATCH_ENTRIES = 2**18  # small systems are solved this many matrix entries at a time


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
        return int(np.clip(BATCH_ENTRIES // self.size**2, 1, 12))

    @property
    def shifts(self) -> Array:
        near = len(self.neighbours) // 2
        return np.r_[-near:0, 1 : near + 1]

    def respond(self, bloch: Bloch, forcing: Array) -> Array:
        """W(β) times the forcing, which is (size, columns) or (phases, size, columns)."""
        count, r = len(bloch), self.interface
        system, sums, weights = self._system(bloch)
        charges = forcing[..., r:, :].reshape(*forcing.shape[:-2], 2, -1, forcing.shape[-1])
        passed = sums @ charges
        rhs = np.empty((count, r + 2, forcing.shape[-1]), complex)
        rhs[:, :r] = forcing[..., :r, :] + self.inward @ passed.reshape(count, -1, rhs.shape[2])
        rhs[:, r:] = weights[:, :, None] * (self.lattice.grazing @ charges)
        solved = np.linalg.solve(system, rhs)
        sent = (self.outward @ solved[:, :r]).reshape(passed.shape)
        passed += sums @ sent + self.lattice.grazing[:, None] * solved[:, r:, None]
        return np.concatenate([solved[:, :r], passed.reshape(count, -1, rhs.shape[2])], axis=1)

    def least_singular_value(self, bloch: Bloch) -> Array:
        """Of the system at each phase. It vanishes where the row has a mode."""
        return np.linalg.svd(self._system(bloch)[0], compute_uv=False)[:, -1]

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
