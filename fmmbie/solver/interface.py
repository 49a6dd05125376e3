"""Each kind of cell's interface: the rows and columns through which it meets everything outside it.

They are skeletons of the couplings with its neighbours, with the ports and with the incident waves.
Those are never held whole. Each piece is added to random sketches, and the ranks sum their sketches.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from fmmbie.floquet.ports import Ports
from fmmbie.fmm.plan import COLUMNS, ROWS, Plan
from fmmbie.fmm.skeleton import FIRST_SKETCH, GROWTH, Skeleton, mixed
from fmmbie.meshing.layout import ROW
from fmmbie.meshing.scene import Scene
from fmmbie.numerics.arrays import Array, chunks
from fmmbie.potentials.operator import coupling
from fmmbie.runtime.scheduler import Scheduler

Side = tuple[int, int]  # a kind of cell, and ROWS or COLUMNS
NeighbourPair = tuple[int, int, int]

PIECE_ENTRIES = 2**19  # of a coupling, to a task


@dataclass(frozen=True)
class Piece:
    """Some rows of a matrix. They are candidates of one side, and its columns may be those of another."""

    matrix: int  # which
    entries: Callable[[], Array]
    cost: int
    ends: tuple[tuple[Side, slice], ...]


class Interfaces:
    def __init__(self, scene: Scene, ports: Ports, plans: Sequence[Plan], scheduler: Scheduler) -> None:
        self.scene, self.ports = scene, ports
        self.pairs = [(kind, *other) for kind, own in enumerate(scene.neighbours) for other in own]
        self.candidates = {
            (kind, side): plan.candidates(side) for kind, plan in enumerate(plans) for side in (ROWS, COLUMNS)
        }
        self.skeletons: dict[Side, Skeleton] = {}
        sketches = {side: np.zeros((0, len(own)), complex) for side, own in self.candidates.items()}
        # Neighbours see about as much of a cell as the far cells do, and more across narrow gaps.
        rows = int(max(FIRST_SKETCH, 1.5 * len(ports), 4 * np.sqrt(max(map(len, self.candidates.values())))))
        while sketches:
            sketches = self._extended(sketches, rows, scheduler)
            sides = list(sketches)

            def choose(side: Side, sketches: dict[Side, Array] = sketches) -> tuple[Array, ...]:
                skeleton = Skeleton.of_sketch(sketches[side], scene.accuracy.algebra, least=True)
                return skeleton.arrays if skeleton else ()

            def inputs(side: Side, rows: int = rows) -> tuple[object, ...]:
                return scene.label, side, rows, self.candidates[side]

            costs = [sketches[side].size for side in sides]
            found = dict(zip(sides, scheduler.map(choose, sides, costs, inputs), strict=True))
            self.skeletons |= {side: Skeleton(*arrays) for side, arrays in found.items() if arrays}
            sketches, rows = (
                {side: sketches[side] for side in sides if not found[side]},
                int(GROWTH**1.5 * rows),
            )

    def kept(self, kind: int, side: int) -> Array:
        return self.candidates[kind, side][self.skeletons[kind, side].kept]

    def couplings(self, scheduler: Scheduler) -> dict[NeighbourPair, Array]:
        """For each pair of neighbours, the block from the other cell's columns to this one's rows."""

        def block(pair: NeighbourPair) -> Array:
            return self._block(pair, self.kept(pair[0], ROWS), self.kept(pair[1], COLUMNS))

        return dict(zip(self.pairs, scheduler.map(block, self.pairs), strict=True))

    def _extended(self, sketches: dict[Side, Array], rows: int, scheduler: Scheduler) -> dict[Side, Array]:
        """These sketches, with new mixtures up to that many rows."""
        new = rows - len(next(iter(sketches.values())))
        first = dict(
            zip(sketches, np.cumsum([0, *(sketch.shape[1] for sketch in sketches.values())]), strict=False)
        )
        pieces = [piece for piece in self._pieces() if any(side in sketches for side, _ in piece.ends)]

        def add(number: int, total: Array) -> None:
            piece = pieces[number]
            block = piece.entries()
            # All the pieces of a matrix must mix its columns alike, and their own rows each differently.
            for (side, part), own, seed in zip(piece.ends, (block.T, block), (0, 1 + number), strict=False):
                if side in sketches:
                    total[:, first[side] :][:, part] += mixed(own, new, (rows, piece.matrix, seed))

        width = sum(sketch.shape[1] for sketch in sketches.values())
        total = scheduler.sum(add, range(len(pieces)), (new, width), costs=[piece.cost for piece in pieces])
        return {
            side: np.concatenate([old, total[:, first[side] :][:, : old.shape[1]]])
            for side, old in sketches.items()
        }

    def _pieces(self) -> list[Piece]:
        pieces = []
        for side, own in self.candidates.items():
            for part in chunks(len(own), PIECE_ENTRIES / (3 * len(self.ports))):
                cost = 3 * len(own[part]) * len(self.ports)
                pieces.append(Piece(0, partial(self._far, side, own[part]), cost, ((side, part),)))
            if side[1] == ROWS:
                pieces.append(
                    Piece(1, partial(self._incident, side[0]), 32 * len(own), ((side, slice(len(own))),))
                )
        for number, pair in enumerate(self.pairs, 2):
            sides = (pair[0], ROWS), (pair[1], COLUMNS)
            rows, columns = (self.candidates[side] for side in sides)
            for part in chunks(len(rows), max(256, PIECE_ENTRIES / len(columns))):
                ends = (sides[0], part), (sides[1], slice(len(columns)))
                entries = partial(self._block, pair, rows[part], columns)
                pieces.append(Piece(number, entries, len(rows[part]) * len(columns), ends))
        return pieces

    def _far(self, side: Side, unknowns: Array) -> Array:
        boundary = self.scene.boundaries[side[0]]
        functionals = (boundary.tests if side[1] == ROWS else boundary.sources)[unknowns]
        return np.concatenate([self.ports.probe(functionals, way) for way in (1, -1)]).T

    def _incident(self, kind: int) -> Array:
        light, layout = self.scene.illumination, self.scene.layout
        boundary, rows = self.scene.boundaries[kind], self.candidates[kind, ROWS]
        cells = self.scene.lit_cells if kind == ROW else layout.cells[layout.kinds == kind]
        tests = boundary.tests[rows]
        traces = np.hstack(
            [light.plane_traces(tests), light.source_traces(boundary, rows, cells, kind != ROW)[2]]
        )
        sizes = np.linalg.norm(traces, axis=0)
        traces /= np.where(sizes > 0, sizes, 1)
        return np.hstack([traces, light.rayleigh_traces(tests)]) if kind == ROW else traces

    def _block(self, pair: NeighbourPair, rows: Array, columns: Array) -> Array:
        target, source = (self.scene.boundaries[kind] for kind in pair[:2])
        return coupling(target, source, pair[2] * self.scene.layout.period, rows, columns)


def outside_disks(scene: Scene, kind: int) -> tuple[Array, Array]:
    """Disks round all that this kind of cell meets: neighbours' panels, sources, and the far cells' edge."""
    box, period = scene.box, scene.layout.period
    heights = 1j * box.half.imag * np.linspace(-1, 1, int(8 * box.half.imag / box.gap) + 2)
    walls = (box.centre + heights + np.array([[1], [-1]]) * (box.half.real + box.gap)).ravel()
    sources = scene.sources_near(kind)
    centres, radii = [walls, sources], [np.full(len(walls), box.gap / 8), np.zeros(len(sources))]
    for other, m in scene.neighbours[kind]:
        panels = scene.boundaries[other].outline.panels
        centres.append(panels.middles + m * period)
        radii.append(panels.lengths / 2)
    return np.concatenate(centres), np.concatenate(radii)
