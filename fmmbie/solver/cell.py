"""Each kind of cell alone in free space: its interface, and its scattering matrix by source batches.

Whatever comes in to a cell is known from its values a in a few equations, the interface's `rows`.
The density is then X a, and it radiates to other cells like strengths q = T a on a few `columns`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from fmmbie.floquet.channels import Channels
from fmmbie.floquet.ports import Ports
from fmmbie.floquet.stack import PortStack, Stack
from fmmbie.fmm.compression import COLUMNS, ROWS, SIDES
from fmmbie.meshing.layout import ROW
from fmmbie.meshing.scene import Scene
from fmmbie.meshing.tiers import Tiers
from fmmbie.numerics.arrays import Array
from fmmbie.potentials.corners import compress_together
from fmmbie.potentials.kernels import Functionals
from fmmbie.potentials.operator import Congruent, coupling
from fmmbie.potentials.sided import Sided
from fmmbie.runtime.grid import Seat, seats
from fmmbie.runtime.scheduler import Scheduler
from fmmbie.runtime.split_matrix import SplitMatrix
from fmmbie.solver.batches import CellPart, Gmres
from fmmbie.solver.interface import Interfaces, Share, Side, outside_disks
from fmmbie.solver.saved_cells import Cell, load_cells, save_cell
from fmmbie.solver.tiers import SolvedTiers

FEW_CORNERS = 16  # which every rank can hold


@dataclass(frozen=True)
class Cells:
    """The cells by kind, and the channels through which they all talk with the far cells."""

    scene: Scene
    cells: list[Cell]
    ports: PortStack
    channels: Stack[Channels]
    tiers: SolvedTiers | None = None  # if the row is in tiers, the above is only what the defects meet

    @classmethod
    def solve(cls, scene: Scene, gmres: Gmres, scheduler: Scheduler) -> "Cells":
        """Collective."""
        _share_corners(scene, scheduler)
        tiers = Tiers.of(scene)
        each = cls._of_boundaries(tiers or scene, gmres, scheduler)
        if not tiers:
            return each
        solved = SolvedTiers(tiers, each.cells, each.channels)
        return cls(scene, solved.seen_cells(), each.ports, solved.seen_channels, solved)

    @classmethod
    def _of_boundaries(cls, scene: Scene, gmres: Gmres, scheduler: Scheduler) -> "Cells":
        accuracy, cells = scene.accuracy.algebra, load_cells(scene, gmres, scheduler)
        with scheduler.stage("ports"):
            wavenumbers = scene.illumination.wavenumbers.tolist()
            ports = PortStack(
                {m: Ports.build(wavenumbers[m], box, accuracy, scheduler) for m, box in scene.boxes.items()}
            )
        sizes = {kind: boundary.size for kind, boundary in enumerate(scene.boundaries) if kind not in cells}
        with seats(sizes, scheduler.communicator) as own:
            parts = _compressed(scene, own, scheduler)
            with scheduler.stage("interface"):
                interfaces = _interfaces(scene, ports, parts, cells, scheduler)
            solved = dict(_scattering(parts.pop(0), interfaces, gmres, scheduler) for _ in range(len(parts)))
        with scheduler.stage("source batches"):
            cells |= _known_to_all(scene, solved, scheduler)
            gmres.pool(scheduler.communicator)
        with scheduler.stage("ports"):
            users = [scene.illumination.boxed.sided]
            for kind, boundary in enumerate(scene.boundaries):
                users += [boundary.tests[cells[kind].rows], boundary.sources[cells[kind].columns]]
            channels = {
                medium: Channels.build(own, _within(users, medium), accuracy, scheduler)
                for medium, own in ports.parts.items()
            }
        return cls(scene, [cells[kind] for kind in range(len(cells))], ports, Stack(channels))

    @property
    def switched(self) -> slice:
        """The part of the row's interface that a defect switches off."""
        return self.tiers.switched if self.tiers else slice(0, len(self.cells[ROW].rows))

    def tests(self, kind: int) -> Sided:
        return self.scene.boundaries[kind].tests[self.cells[kind].rows]

    def sources(self, kind: int) -> Sided:
        return self.scene.boundaries[kind].sources[self.cells[kind].columns]

    def coupling(self, kind: int, other: int, m: int, rows: slice = slice(None)) -> Array:
        """To the rows of one kind, from the columns of another that stands m cells to the right."""
        target, source, shift = (
            self.scene.boundaries[kind],
            self.scene.boundaries[other],
            m * self.scene.layout.period,
        )
        return coupling(target, source, shift, self.cells[kind].rows[rows], self.cells[other].columns)

    def past_home(self, kind: int, m: int) -> tuple[Array, Array]:
        """As `coupling` to a defect from the row and back, in a cell whose home tier is switched off."""
        row, own, boundaries = self.cells[ROW], self.cells[kind], self.scene.boundaries
        shift, rows = m * self.scene.layout.period, np.delete(np.arange(len(row.rows)), self.switched)
        columns = np.unique(sparse.coo_array(row.scattering[:, rows]).row)
        arriving = np.zeros((len(own.rows), len(row.columns)), complex)
        leaving = np.zeros((len(row.rows), len(own.columns)), complex)
        arriving[:, columns] = coupling(
            boundaries[kind], boundaries[ROW], shift, own.rows, row.columns[columns]
        )
        leaving[rows] = coupling(boundaries[ROW], boundaries[kind], -shift, row.rows[rows], own.columns)
        return arriving, leaving

    def nothing_incoming(self) -> dict[int, Array]:
        """By kind, zeros (defects, rows, waves)."""
        waves = len(self.scene.illumination.waves)
        return {
            kind: np.zeros((len(own), len(self.cells[kind].rows), waves), complex)
            for kind, own in self.scene.layout.cells_of.items()
        }

    def densities(self, incoming: dict[int, Array]) -> dict[int, SplitMatrix]:
        """By kind, (unknowns, defects · waves) from what comes in, (defects, rows, waves)."""
        return {
            kind: self.cells[kind].response @ np.hstack(list(values)) for kind, values in incoming.items()
        }


def lone_density(scene: Scene, gmres: Gmres, scheduler: Scheduler) -> SplitMatrix:
    """(unknowns, waves), where there is no row. Collective."""
    count = len(scene.illumination.waves)
    if saved := load_cells(scene, gmres, scheduler):
        return saved[0].response
    _share_corners(scene, scheduler)
    density = SplitMatrix.absent(scene.unknowns, count)
    with seats({0: scene.unknowns} if scene.unknowns else {}, scheduler.communicator) as own:
        for part in _compressed(scene, own, scheduler):
            with part.seat.together():
                density, outputs = part.solve(count, _traces(part), None, gmres, scheduler)
                none = np.zeros(0, int)
                save_cell(part, Cell(none, none, density, outputs), gmres, scheduler)
    gmres.pool(scheduler.communicator)
    return density


def _share_corners(scene: Scene, scheduler: Scheduler) -> None:
    """A point near a corner may fall to any rank. If there are many corners, each finds those it needs."""
    zones = [(own, number) for own in scene.boundaries for number in range(len(own.outline.tips))]
    if 0 < len(zones) <= FEW_CORNERS:
        with scheduler.stage("corrections"):
            compress_together((own.zone(number).corner for own, number in zones), scheduler)


def _within(users: list[Sided], medium: int) -> list[Functionals]:
    """Their parts in one medium. Of many tiers, most have none."""
    return [user.within(medium)[1] for user in [user for user in users if medium in user.media] or users]


def _traces(part: CellPart) -> Callable[[slice], Array]:
    """What this rank's equations read of some incident waves."""
    light, boundary, rows = part.scene.illumination, part.scene.boundaries[0], part.compression.tree.unknowns
    traces = np.zeros((len(rows), len(light.waves)), complex)
    traces[:, light.planes] = light.plane_traces(boundary.tests[rows])
    _, wave, from_sources = light.source_traces(boundary, rows, np.zeros(1, int), remote=True)
    traces[:, wave] = from_sources
    traces[:, list(light.beams)] = light.beam_traces(boundary.tests[rows], np.zeros(1, int))[0]
    return lambda waves: traces[:, waves]


def _compressed(scene: Scene, own: Sequence[Seat], scheduler: Scheduler) -> list[CellPart]:
    """This rank's parts of the cells."""
    unknowns = sum(scene.boundaries[kind].size for seat in own for kind in seat.kinds)
    for stage in ("fmm plan", "preconditioner", "source batches"):
        scheduler.counter.expect(stage, unknowns)
    congruent: Congruent = {}
    parts = []
    for seat in own:
        with seat.together():
            for kind in seat.kinds:
                outside = outside_disks(scene, kind) if scene.layout.periodic else None
                parts.append(CellPart.compress(scene, kind, seat, outside, congruent, scheduler))
    return parts


def _interfaces(
    scene: Scene, ports: PortStack, parts: list[CellPart], finished: dict[int, Cell], scheduler: Scheduler
) -> Interfaces:
    """A cell that a checkpoint has kept stands in with the interface that it has."""
    own = {(part.kind, side): (part, part.compression.candidates(side)) for part in parts for side in SIDES}
    runs: dict[Side, list[Array]] = {}
    first_copy = {side: unknowns for side, (part, unknowns) in own.items() if part.seat.batch.rank == 0}
    for theirs in scheduler.communicator.gather(first_copy):
        for side, unknowns in theirs.items():
            runs.setdefault(side, []).append(unknowns)
    candidates = {side: np.concatenate(unknowns) for side, unknowns in runs.items()}
    for kind, cell in finished.items():
        candidates[kind, ROWS], candidates[kind, COLUMNS] = cell.rows, cell.columns
    shares = {
        side: Share(part.seat, np.cumsum([0, *map(len, runs[side])])) for side, (part, _) in own.items()
    }
    return Interfaces.choose(scene, ports, candidates, shares, scheduler)


def _scattering(
    part: CellPart, interfaces: Interfaces, gmres: Gmres, scheduler: Scheduler
) -> tuple[int, Cell]:
    rows, columns = (interfaces.kept[part.kind, side] for side in SIDES)
    interpolation, gathering = (interfaces.weights.pop((part.kind, side)) for side in SIDES)

    def incoming(batch: slice) -> Array:
        return part.compression.from_candidates(interpolation[batch].T)

    with part.seat.together():
        cell = Cell(rows, columns, *part.solve(len(rows), incoming, gathering, gmres, scheduler))
        save_cell(part, cell, gmres, scheduler)
    return part.kind, cell if part.seat.leads else replace(cell, scattering=cell.scattering[:0, :0])


def _known_to_all(scene: Scene, own: dict[int, Cell], scheduler: Scheduler) -> dict[int, Cell]:
    """Each cell's first rank tells the others its interface and T. X stays where it is."""
    told = {kind: (c.rows, c.columns, c.scattering) for kind, c in own.items() if c.scattering.size}
    cells = {}
    for kind, (rows, columns, scattering) in scheduler.communicator.merge(told).items():
        absent = SplitMatrix.absent(scene.boundaries[kind].size, len(rows))
        cells[kind] = Cell(rows, columns, own[kind].response if kind in own else absent, scattering)
    return cells
