"""The cell problem at a Bloch phase: a small system on one cell's interface.

A state (a, b) holds all that comes in to the background obstacles, on their interface, and the field
from far cells on the ports. A forcing (g, s) holds an extra incoming field and extra port charges:

    b = F(β) (O a + s),    a = g + Σ Nₘ exp(iβm) a + R b.

W(β) is the matrix that takes the forcing to the state. O and R need only the channels, a part of the ports.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fmmbie.floquet.bloch import Bloch
from fmmbie.floquet.lattice import Lattice
from fmmbie.numerics.arrays import Array
from fmmbie.numerics.dense import LU, lu_inverse, lu_of, lu_solve

BATCH_ENTRIES = 2**18  # small systems are solved this many matrix entries at a time


@dataclass
class NodeStore:
    """Which rank has taken each IFB node, and the factors that this rank has room to keep."""

    room: float = 0.0  # bytes
    owners: dict[bytes, int] = field(default_factory=dict)
    factors: dict[bytes, tuple[LU, Array]] = field(default_factory=dict)

    def keep(self, key: bytes, lu: LU, sums: Array) -> None:
        if (len(self.factors) + 1) * (lu[0].nbytes + sums.nbytes) < self.room:
            self.factors[key] = lu, sums.copy()

    def keep_only(self, keys: list[bytes]) -> None:
        self.owners = {key: self.owners[key] for key in keys if key in self.owners}
        self.factors = {key: self.factors[key] for key in keys if key in self.factors}


@dataclass(frozen=True)
class CellProblem:
    lattice: Lattice
    neighbours: Array  # Nₘ for the near m ≠ 0, ascending: (cells, interface, interface)
    channels: Array  # the charges of each on one side's ports: (points, channels to a side)
    outward: Array  # O: (channels, interface)
    inward: Array  # R: (interface, channels)
    label: str = ""  # a fingerprint, under which a checkpoint files solves
    store: NodeStore = field(default_factory=NodeStore)

    @property
    def interface(self) -> int:
        return len(self.inward)

    @property
    def size(self) -> int:
        return self.interface + len(self.lattice.ports)

    @property
    def narrow_size(self) -> int:
        """Of a state on the interface and the channels."""
        return sum(self.inward.shape)

    @property
    def batch(self) -> int:
        """How many phases are best solved together."""
        return int(np.clip(BATCH_ENTRIES // self.size**2, 1, 16))

    @property
    def shifts(self) -> Array:
        near = len(self.neighbours) // 2
        return np.r_[-near:0, 1 : near + 1]

    def at(self, bloch: Bloch) -> "CellSystems":
        """At this rank's own phases. Collective."""
        return CellSystems(self, bloch, *self.lattice.sums(np.column_stack([bloch.right, bloch.left])))

    def widened(self, forcing: Array) -> Array:
        """A forcing (..., interface + channels, columns) as one on the interface and the ports."""
        return _each_way(self.channels, forcing)

    def narrowed(self, state: Array) -> Array:
        """A state (..., interface + ports, columns) as one on the interface and the channels."""
        return _each_way(self.channels.T, state)

    def sent(self, incoming: Array) -> Array:
        """O a as charges on the ports, (..., 2, points, columns), for a (..., interface, columns)."""
        return self.channels @ (self.outward.reshape(2, -1, self.interface) @ incoming[..., None, :, :])

    @cached_property
    def narrow_grazing(self) -> Array:
        return self.lattice.grazing @ self.channels


def _each_way(matrix: Array, vectors: Array) -> Array:
    size, width = vectors.shape[-2], matrix.shape[1]
    interface, right, left = np.split(vectors, [size - 2 * width, size - width], axis=-2)
    return np.concatenate([interface, matrix @ right, matrix @ left], axis=-2)


@dataclass(frozen=True)
class CellSystems:
    """The cell problem at a few phases.

    F(β) is a bounded part, `packed`, plus a grazing wave of rank one with the `weights` (phases, 2). That
    wave's two amplitudes are unknowns beside a, and stay finite at a Wood anomaly.
    """

    problem: CellProblem
    bloch: Bloch
    packed: Array
    weights: Array
    keep: bool = False  # whether these phases will be asked for again

    def respond(self, forcing: Array) -> Array:
        """W(β) times the forcing, which is (size, columns) or (phases, size, columns)."""
        problem, grazing, sums = self.problem, self.problem.lattice.grazing, self._sums
        count, r, columns = len(self.bloch), problem.interface, forcing.shape[-1]
        charges = forcing[..., r:, :].reshape(*forcing.shape[:-2], 2, len(grazing), columns)
        passed = sums @ charges
        rhs = np.empty((count, r + 2, columns), complex)
        rhs[:, :r] = forcing[..., :r, :] + problem.inward @ (problem.channels.T @ passed).reshape(
            count, len(problem.outward), columns
        )
        rhs[:, r:] = (self._scale * self.weights)[:, :, None] * (grazing @ charges)
        solved = np.array([lu_solve(lu, own) for lu, own in zip(self._factors[0], rhs, strict=True)])
        passed += sums @ problem.sent(solved[:, :r]) + grazing[:, None] * solved[:, r:, None]
        return np.concatenate([solved[:, :r], passed.reshape(count, problem.size - r, columns)], axis=1)

    def narrow_matrices(self) -> Array:
        """W(β) itself on the interface and the channels, (phases, size, size)."""
        problem, grazing = self.problem, self.problem.narrow_grazing
        (lus, sums), count, r, p = self._factors, len(self.bloch), problem.interface, len(grazing)
        enter, leave = np.zeros((count, r + 2, 2 * p), complex), np.zeros((count, 2 * p, r + 2), complex)
        ways, weights = (slice(p), slice(p, None)), self._scale * self.weights
        for side, way in enumerate(ways):
            np.matmul(problem.inward[:, way], sums[:, side], out=enter[:, :r, way])
            np.matmul(sums[:, side], problem.outward[way], out=leave[:, way, :r])
            enter[:, r + side, way], leave[:, way, r + side] = weights[:, side, None] * grazing, grazing
        result = np.empty((count, r + 2 * p, r + 2 * p), complex)
        for matrix, lu, entering, leaving in zip(result, lus, enter, leave, strict=True):
            inverse = lu_inverse(lu)
            entered = inverse @ entering
            matrix[:r, :r], matrix[:r, r:] = inverse[:r, :r], entered[:r]
            np.matmul(leaving, inverse[:, :r], out=matrix[r:, :r])
            np.matmul(leaving, entered, out=matrix[r:, r:])
        for side, way in enumerate(ways):
            result[:, r:, r:][:, way, way] += sums[:, side]
        return result

    def least_singular_values(self) -> Array:
        """Of the system at each phase. It vanishes where the row has a mode."""
        return np.linalg.svd(self._transposed(self._narrow_sums()), compute_uv=False)[:, -1]

    @cached_property
    def _sums(self) -> Array:
        return self.problem.lattice.unpacked(self.packed)

    @property
    def _scale(self) -> Array:
        return 1 / (1 + np.abs(self.weights))

    @cached_property
    def _factors(self) -> tuple[list[LU], Array]:
        """Each system's LU, and the bounded part of F(β) on the channels."""
        store, keys = self.problem.store, self.bloch.keys
        if all(key in store.factors for key in keys):
            return [store.factors[key][0] for key in keys], np.array([store.factors[key][1] for key in keys])
        sums = self._narrow_sums()
        lus = [lu_of(transposed.T) for transposed in self._transposed(sums)]
        for key, lu, own in zip(keys * self.keep, lus, sums, strict=False):
            store.keep(key, lu, own)
        return lus, sums

    def _narrow_sums(self) -> Array:
        return self.problem.channels.T @ (self._sums @ self.problem.channels)

    def _transposed(self, sums: Array) -> Array:
        """The systems, each transposed, which is the order that LAPACK takes."""
        problem, grazing = self.problem, self.problem.narrow_grazing
        count, r = len(self.bloch), problem.interface
        outward = problem.outward.reshape(2, len(grazing), r)
        transposed = np.zeros((count, r + 2, r + 2), complex)
        system = transposed.swapaxes(1, 2)
        phases = np.exp(1j * self.bloch.beta[:, None] * problem.shifts)
        returned = problem.inward @ (sums @ outward).reshape(count, -1, r)
        returned += np.tensordot(phases, problem.neighbours, 1)
        np.negative(returned, out=system[:, :r, :r])
        system[:, :r, r:] = -problem.inward.reshape(r, 2, -1) @ grazing
        system[:, r:, :r] = -(self._scale * self.weights)[:, :, None] * (grazing @ outward)
        diagonal = np.einsum("nii->ni", transposed)
        diagonal[:, :r] += 1
        diagonal[:, r:] = self._scale
        return transposed
