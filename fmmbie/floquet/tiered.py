"""The cell problem of `floquet.problem` for a cell in tiers, where it is block tridiagonal.

The other tiers of a cell count among the neighbours, with m = 0. A medium's grazing waves are unknowns of
the first tier that it meets. The defects see only a window of the state: their own tier and the two
beside it, and the channels of their own media.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import numpy as np

from fmmbie.floquet.bloch import Bloch
from fmmbie.floquet.core import bounded
from fmmbie.floquet.lattice import Lattice
from fmmbie.floquet.problem import CellProblem, NodeStore
from fmmbie.floquet.stack import LatticeStack, PortStack
from fmmbie.numerics.arrays import Array
from fmmbie.numerics.tridiagonal import Tridiagonal
from fmmbie.runtime.communicator import Communicator
from fmmbie.runtime.scheduler import Scheduler

Pair = tuple[int, int]


@dataclass(frozen=True)
class Window:
    """A run of the interface, and the channels of some media. It is its own core."""

    rows: slice
    media: list[int]
    size: int

    def merged(self, forcing: Array) -> Array:
        return forcing

    def parted(self, state: Array) -> Array:
        return state

    def restore(self, matrices: Array, ranks: Communicator) -> None:
        """There is nothing to undo."""


@dataclass(frozen=True)
class TieredProblem:
    ports: PortStack
    lattice: LatticeStack
    marks: Array  # where each tier's part of the interface starts, and then its size
    neighbours: dict[Pair, Array]  # Nₘ to a tier from a tier, for every near m and 0: (cells, rows, rows)
    channels: list[Array]  # by medium, the charges of each on one side's ports
    outward: dict[Pair, Array]  # O by medium and tier: (2, channels to a side, rows)
    inward: dict[Pair, Array]  # R, likewise: (2, rows, channels to a side)
    label: str = ""
    store: NodeStore = field(default_factory=NodeStore)
    seen: tuple[slice, list[int]] | None = None  # the window's rows and media, if it is not everything
    batch = 1

    @classmethod
    def of(
        cls,
        ports: PortStack,
        marks: Array,
        neighbours: dict[Pair, Array],
        channels: list[Array],
        outward: dict[Pair, Array],
        inward: dict[Pair, Array],
        scheduler: Scheduler,
    ) -> "TieredProblem":
        """Collective."""
        with scheduler.stage("lattice sum"):
            lattice = LatticeStack({m: Lattice.of(own, scheduler) for m, own in ports.parts.items()})
        return cls(ports, lattice, marks, neighbours, channels, outward, inward)

    @property
    def interface(self) -> int:
        return int(self.marks[-1])

    @cached_property
    def size(self) -> int:
        return self.interface + len(self.ports)

    @property
    def shifts(self) -> Array:
        near = len(self.neighbours[0, 0]) // 2
        return np.r_[-near:0, 1 : near + 1]

    @cached_property
    def charges(self) -> dict[int, Array]:
        """The `channels`, under the numbers of their media."""
        return dict(zip(self.ports.parts, self.channels, strict=True))

    @cached_property
    def core(self) -> Window:
        rows, media = self.seen or (slice(0, self.interface), list(self.charges))
        return Window(rows, media, rows.stop - rows.start + 2 * sum(self.charges[m].shape[1] for m in media))

    @property
    def narrow_size(self) -> int:
        return self.core.size

    def at(self, bloch: Bloch, ports: bool = True) -> "TieredSystems":
        """At this rank's own phases. Collective."""
        weights, grazing = self.lattice.weights(bloch)
        sums = [part.sums(own) for part, own in zip(self.lattice.parts.values(), weights, strict=True)]
        return TieredSystems(self, bloch, sums, grazing)

    def on_ports(self, states: Array, medium: int) -> Array:
        """A view (..., 2, points, columns) of one medium's part of contiguous states (..., size, columns)."""
        ways = states[..., self.interface :, :].reshape(*states.shape[:-2], 2, -1, states.shape[-1])
        return ways[..., self.ports.runs[medium], :]

    def widened(self, forcing: Array) -> Array:
        """A forcing (window, columns) as one on the whole interface and the ports."""
        rows, wide = self.core.rows, np.zeros((self.size, forcing.shape[1]), complex)
        if not forcing.size:
            return wide
        wide[rows], ways = np.split(forcing, [rows.stop - rows.start])
        ends = np.cumsum([self.charges[medium].shape[1] for medium in self.core.media])
        parts = np.split(ways.reshape(2, -1, forcing.shape[1]), ends, axis=1)
        for medium, own in zip(self.core.media, parts, strict=False):
            self.on_ports(wide, medium)[:] = self.charges[medium] @ own
        return wide

    def narrowed(self, states: Array) -> Array:
        """States (cells, size, columns) as they are seen through the window."""
        ways = np.concatenate([self.charges[m].T @ self.on_ports(states, m) for m in self.core.media], -2)
        return np.concatenate([states[:, self.core.rows], ways[:, 0], ways[:, 1]], axis=1)

    def sent(self, incoming: Array) -> Array:
        """O a as charges on the ports, (2, points, columns), for a (interface, columns)."""
        charges = np.zeros((2, len(self.ports) // 2, incoming.shape[1]), complex)
        for (medium, tier), outward in self.outward.items():
            own = incoming[slice(*self.marks[tier : tier + 2])]
            charges[:, self.ports.runs[medium]] += self.charges[medium] @ (outward @ own)
        return charges

    @cached_property
    def borders(self) -> tuple[list[int], dict[int, dict[int, tuple[Array, Array]]]]:
        """The unknowns to a tier; and by medium and tier, R and O with the grazing wave as a last channel."""
        rows, places = np.diff(self.marks).tolist(), dict[int, Pair]()
        sizes = rows.copy()
        for medium, tier in sorted(self.outward):
            if medium not in places:
                places[medium] = tier, sizes[tier]
                sizes[tier] += 2
        borders: dict[int, dict[int, tuple[Array, Array]]] = {medium: {} for medium in self.charges}
        for (medium, tier), outward in self.outward.items():
            more, (host, first) = sizes[tier] - rows[tier], places[medium]
            left = np.pad(self.inward[medium, tier], ((0, 0), (0, more), (0, 1)))
            right = np.pad(outward, ((0, 0), (0, 1), (0, more)))
            if tier == host:
                left[[0, 1], [first, first + 1], -1] = right[[0, 1], -1, [first, first + 1]] = 1
            borders[medium][tier] = left, right
        return sizes, borders


@dataclass(frozen=True)
class TieredSystems:
    """As `CellSystems`, with the bounded `sums` by medium."""

    problem: TieredProblem
    bloch: Bloch
    sums: list[Array]
    weights: Array

    def part(self, these: slice, keep: bool) -> "TieredSystems":
        sums = [own[these] for own in self.sums]
        return TieredSystems(self.problem, self.bloch[these], sums, self.weights[these])

    def respond(self, forcing: Array) -> Array:
        """W(β) times the forcing, which is (size, columns) or (phases, size, columns)."""
        each = np.broadcast_to(forcing, (len(self.bloch), *forcing.shape[-2:]))
        return np.array([self._state(phase, own, self.problem.charges) for phase, own in enumerate(each)])

    def core_matrices(self) -> Array:
        """W(β) itself on the window, (phases, size, size)."""
        problem = self.problem
        forcing = problem.widened(np.eye(problem.core.size))
        states = [self._state(phase, forcing, problem.core.media) for phase in range(len(self.bloch))]
        return problem.narrowed(np.array(states))

    def _state(self, phase: int, forcing: Array, media: Iterable[int]) -> Array:
        """Only the ports of those `media` are forced and read."""
        problem, (sizes, borders) = self.problem, self.problem.borders
        state, rows = np.zeros(forcing.shape, complex), [slice(*ends) for ends in pairwise(problem.marks)]
        if not state.size:
            return state
        each = enumerate(problem.lattice.parts.items())
        far = {
            medium: _Far(part.unpacked(self.sums[i][phase]), part.grazing, self.weights[phase, :, i])
            for i, (medium, part) in each
        }
        rhs = [_padded(forcing[own], size, forcing.shape[1]) for own, size in zip(rows, sizes, strict=True)]
        for medium in media:
            charges = problem.on_ports(forcing, medium)
            problem.on_ports(state, medium)[:] = passed = far[medium].sums @ charges
            arriving = np.hstack([problem.charges[medium].T @ passed, far[medium].launched(charges)])
            for tier, (left, _) in borders[medium].items():
                rhs[tier] += (left @ arriving).sum(axis=0)
        solved = self._factors(phase, far).solve(rhs)
        for own, values in zip(rows, solved, strict=True):
            state[own] = values[: own.stop - own.start]
        for medium in media:
            sent = np.sum([right @ solved[tier] for tier, (_, right) in borders[medium].items()], axis=0)
            passed = far[medium].sums @ (problem.charges[medium] @ sent[:, :-1])
            problem.on_ports(state, medium)[:] += passed + far[medium].grazing[:, None] * sent[:, -1:]
        return state

    def _factors(self, phase: int, far: dict[int, "_Far"]) -> Tridiagonal:
        problem, (sizes, borders) = self.problem, self.problem.borders
        near = problem.shifts.max()
        phases = np.exp(1j * self.bloch.beta[phase] * np.arange(-near, near + 1))
        blocks = {
            (to, of): _padded(
                (-phases @ own.reshape(len(own), -1)).reshape(own.shape[1:]), sizes[to], sizes[of]
            )
            for (to, of), own in problem.neighbours.items()
        }
        for tier, size in enumerate(sizes):
            blocks[tier, tier] += np.eye(size)
        for medium, own in borders.items():
            bordered = far[medium].bordered(problem.charges[medium])
            for to, (left, _) in own.items():
                returns = np.hstack(list(left @ bordered))
                for of, (_, right) in own.items():
                    blocks[to, of] -= returns @ right.reshape(-1, sizes[of])
        return Tridiagonal.of(blocks)


@dataclass(frozen=True)
class _Far:
    """One medium's F(β) to either side: the bounded `sums`, and the `grazing` wave with its `weights`."""

    sums: Array
    grazing: Array
    weights: Array

    def launched(self, charges: Array) -> Array:
        """(2, 1, columns): what `charges` on the ports put in the grazing waves' equations."""
        return bounded(self.weights)[:, None, None] * (self.grazing[None] @ charges)

    def bordered(self, channels: Array) -> Array:
        """F between those channels, with the grazing wave's amplitude and its equation last."""
        matrix = np.empty((2, *[channels.shape[1] + 1] * 2), complex)
        matrix[:, :-1, :-1] = channels.T @ self.sums @ channels
        matrix[:, :-1, -1], matrix[:, -1:, :-1] = self.grazing @ channels, self.launched(channels)
        matrix[:, -1, -1] = bounded(np.abs(self.weights))
        return matrix


def _padded(matrix: Array, rows: int, columns: int) -> Array:
    padded = np.zeros((rows, columns), complex)
    padded[: matrix.shape[0], : matrix.shape[1]] = matrix
    return padded


AnyProblem = CellProblem | TieredProblem
