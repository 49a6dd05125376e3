"""The core of the cell problem: its matrix, on the few channels that the far cells can tell apart.

A channel's field may go anywhere in a far cell's box, but only that cell's obstacles and sources answer it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from fmmbie.floquet.lattice import Lattice
from fmmbie.floquet.stack import LatticeStack
from fmmbie.fmm.skeleton import SKETCH_SHARE, Skeleton
from fmmbie.numerics.arrays import Array
from fmmbie.numerics.dense import LU, lu_inverse
from fmmbie.runtime.scheduler import Scheduler


@dataclass(frozen=True)
class Core:
    """Its unknowns are a and the amplitudes of the two grazing waves in each medium.

    F(β) comes as its bounded `sums` (phases, 2, n, n), and their `weights` (phases, 2, media).
    """

    lattice: LatticeStack
    merging: Array  # (n, channels to a side): the strengths that stand for each channel
    neighbours: Array
    outward: Array  # (2, n, interface)
    inward: Array  # (2, interface, n)

    @classmethod
    def of(
        cls,
        lattice: LatticeStack,
        neighbours: Array,
        outward: Array,
        inward: Array,
        accuracy: float,
        scheduler: Scheduler,
    ) -> "Core":
        """From the lattice sum, O and R on the channels. Collective."""
        skeletons = [_skeleton(part, accuracy, scheduler) for part in lattice.parts.values()]
        every = [np.eye(len(part.grazing)) for part in lattice.parts.values()]
        merging = block_diag(*map(Skeleton.gather, skeletons, every))
        kept = [own[:, skeleton.kept] for own, skeleton in zip(every, skeletons, strict=True)]
        ways = merging @ np.array(np.split(outward, 2)), np.array(np.split(inward, 2, axis=1)) @ merging.T
        return cls(lattice.between(kept), merging, neighbours, *ways)

    @property
    def size(self) -> int:
        """Of a state on the interface and the core's channels."""
        return self.inward.shape[1] + 2 * len(self.merging)

    def returns(self, sums: Array) -> Array:
        """R F: (phases, interface, 2n)."""
        return np.concatenate([self.inward[side] @ sums[:, side] for side in (0, 1)], axis=2)

    def transposed(self, beta: Array, returns: Array, weights: Array) -> Array:
        """The systems, each transposed, which is the order that LAPACK takes."""
        r, near, grazing = self.inward.shape[1], len(self.neighbours) // 2, self.lattice.grazing
        phases = np.exp(1j * beta[:, None] * np.r_[-near:0, 1 : near + 1])
        waves = 2 * len(grazing)
        weights = weights.reshape(len(beta), waves)
        transposed = np.zeros((len(beta), r + waves, r + waves), complex)
        system, block = transposed.swapaxes(1, 2), transposed[:, :r, :r]
        np.matmul(-self.outward.reshape(-1, r).T, returns.swapaxes(1, 2), out=block)
        block -= (phases @ self._neighbours_transposed).reshape(block.shape)
        system[:, :r, r:] = -np.hstack(list(self.inward @ grazing.T))
        system[:, r:, :r] = -bounded(weights)[:, :, None] * (grazing @ self.outward).reshape(waves, r)
        diagonal = np.einsum("nii->ni", transposed)
        diagonal[:, :r] += 1
        diagonal[:, r:] = 1 / (1 + np.abs(weights))
        return transposed

    def matrices(self, lus: list[LU], sums: Array, returns: Array, weights: Array) -> Array:
        """W(β) on the interface and the core's channels, (phases, size, size)."""
        (count, r, _), n, grazing = returns.shape, len(self.merging), self.lattice.grazing
        media, size = len(grazing), r + 2 * len(grazing)
        enter, leave = np.zeros((count, size, 2 * n), complex), np.zeros((count, 2 * n, size), complex)
        enter[:, :r], ways = returns, (slice(n), slice(n, None))
        for side, way in enumerate(ways):
            np.matmul(sums[:, side], self.outward[side], out=leave[:, way, :r])
            waves = slice(r + side * media, r + (side + 1) * media)
            enter[:, waves, way] = bounded(weights)[:, side, :, None] * grazing
            leave[:, way, waves] = grazing.T
        result = np.empty((count, self.size, self.size), complex)
        for matrix, lu, entering, leaving in zip(result, lus, enter, leave, strict=True):
            inverse = lu_inverse(lu)
            entered = inverse @ entering
            matrix[:r, :r], matrix[:r, r:] = inverse[:r, :r], entered[:r]
            np.matmul(leaving, inverse[:, :r], out=matrix[r:, :r])
            np.matmul(leaving, entered, out=matrix[r:, r:])
        for side, way in enumerate(ways):
            result[:, r:, r:][:, way, way] += sums[:, side]
        return result

    def merged(self, forcing: Array) -> Array:
        """A forcing (..., interface + channels, columns) as one on the core."""
        return each_way(self.merging, forcing)

    def parted(self, state: Array) -> Array:
        """A state on the core as one on the interface and all the channels."""
        return each_way(self.merging.T, state)

    @cached_property
    def _neighbours_transposed(self) -> Array:
        return self.neighbours.swapaxes(1, 2).reshape(len(self.neighbours), -1)


def _skeleton(lattice: Lattice, accuracy: float, scheduler: Scheduler) -> Skeleton:
    sketch = lattice.sketch(int(len(lattice.grazing) / SKETCH_SHARE) + 8)
    (skeleton,) = scheduler.map(lambda _: Skeleton.of_sketch(sketch, accuracy), [None])
    assert skeleton  # the sketch has room for every channel
    return skeleton


def bounded(weights: Array) -> Array:
    """The grazing waves' weights, as they stand in their equations. These are scaled to stay finite."""
    return weights / (1 + np.abs(weights))


def each_way(matrix: Array, vectors: Array) -> Array:
    """Apply `matrix` to the right-going and the left-going part, which follow the interface's."""
    size, width = vectors.shape[-2], matrix.shape[1]
    interface, right, left = np.split(vectors, [size - 2 * width, size - width], axis=-2)
    return np.concatenate([interface, matrix @ right, matrix @ left], axis=-2)
