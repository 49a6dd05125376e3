"""Each kind of cell alone in free space: its interface, and its scattering matrix by source batches.

Whatever comes in to a cell is known from its values a in a few equations, the interface's `rows`.
The density is then X a, and it radiates to other cells like strengths q = T a on a few `columns`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fmmbie.arrays import Array, chunks
from fmmbie.checkpoint import digest
from fmmbie.floquet.ports import Ports
from fmmbie.fmm.inverse import Inverse, invert
from fmmbie.fmm.plan import COLUMNS, ROWS, Plan, plan
from fmmbie.fmm.skeleton import Skeleton
from fmmbie.krylov import Krylov
from fmmbie.potentials.boundary import Boundary
from fmmbie.potentials.evaluation import Sheet
from fmmbie.potentials.operator import Coupling, Operator
from fmmbie.scattering.layout import ROW
from fmmbie.scattering.scene import Scene
from fmmbie.work import Work

BATCH = 48  # columns: enough for matrix products to run near their peak
GAIN_POINTS = 8
KEPT_ENTRIES = 2**22  # a coupling up to this size is kept between its two uses


@dataclass
class Gmres:
    """The solver in use, and the worst that it has met."""

    krylov: Krylov
    accuracy: float
    iterations: int = 0
    residual: float = 0.0
    gain: float = 0.0  # the most field that a cell makes of a unit error in its equations

    def note(self, iterations: int, residual: float) -> None:
        self.iterations, self.residual = max(self.iterations, iterations), max(self.residual, residual)


@dataclass(frozen=True)
class Cell:
    boundary: Boundary
    rows: Array
    columns: Array
    response: Array  # X: (unknowns, rows)
    scattering: Array  # T: (columns, rows)

    @property
    def label(self) -> str:
        return digest(self.boundary.label, self.rows, self.columns)


@dataclass(frozen=True)
class Cells:
    """The cells by kind, and `couplings[kind, other, m]` from the columns of one m cells to the right."""

    cells: list[Cell]
    couplings: dict[tuple[int, int, int], Array]

    @classmethod
    def solve(cls, scene: Scene, ports: Ports, gmres: Gmres, work: Work) -> "Cells":
        inverses = factorise(scene, [_strangers(scene, kind) for kind in range(len(scene.meshes))], work)
        plans = [inverse.plan for inverse in inverses]
        with work.stage("interface"):
            interfaces = _Interfaces(scene, ports, plans, work)
            couplings = interfaces.couplings(work)

        def incoming(kind: int, part: slice) -> Array:
            rows = interfaces.skeletons[kind, ROWS]
            return plans[kind].from_candidates(rows.spread(np.eye(len(rows.kept))[:, part]))

        def outgoing(kind: int, density: Array) -> Array:
            return interfaces.skeletons[kind, COLUMNS].gather(plans[kind].to_candidates(density))

        kept = [(interfaces.kept(kind, ROWS), interfaces.kept(kind, COLUMNS)) for kind in range(len(plans))]
        solved = solve_batches(
            scene, inverses, [len(rows) for rows, _ in kept], incoming, outgoing, gmres, work
        )
        return cls(
            [Cell(b, *ends, *maps) for b, ends, maps in zip(scene.boundaries, kept, solved, strict=True)],
            couplings,
        )


def factorise(scene: Scene, strangers: Sequence[tuple[Array, Array]] | None, work: Work) -> list[Inverse]:
    with work.stage("corrections"):
        operators = Operator.assemble(scene.boundaries, work)
    with work.stage("fmm plan"):
        plans = plan(operators, scene.accuracy.algebra, work, strangers)
    with work.stage("preconditioner"):
        return invert(plans, work)


def solve_batches(
    scene: Scene,
    inverses: Sequence[Inverse],
    counts: Sequence[int],
    incoming: Callable[[int, slice], Array],
    outgoing: Callable[[int, Array], Array],
    gmres: Gmres,
    work: Work,
) -> list[tuple[Array, Array]]:
    """For each kind, the densities σ with A σ = -incoming, and `outgoing` of them."""

    def solve(task: tuple[int, slice]) -> tuple[Array, ...]:
        inverse = inverses[task[0]]
        outcome = gmres.krylov.solve(inverse.plan.apply, inverse.apply, -incoming(*task), gmres.accuracy)
        return (
            outcome.solution,
            outgoing(task[0], outcome.solution),
            np.array([outcome.iterations, outcome.residual]),
        )

    def inputs(task: tuple[int, slice]) -> tuple[object, ...]:
        # Rounding may differ with the number of threads, so the fingerprint takes a coarse look.
        return (
            scene.boundaries[task[0]].label,
            gmres.accuracy,
            task[1],
            np.abs(incoming(*task)).argmax(axis=0),
            counts[task[0]],
        )

    tasks = [(kind, part) for kind, count in enumerate(counts) for part in chunks(count, BATCH)]
    with work.stage("source batches"):
        done = work.map(
            solve,
            tasks,
            [scene.boundaries[kind].size * (part.stop - part.start) for kind, part in tasks],
            inputs,
        )
        gmres.gain = max(
            work.map(lambda kind: _gain(scene, scene.boundaries[kind], inverses[kind]), range(len(counts)))
        )
    for *_, (iterations, residual) in done:
        gmres.note(int(iterations), float(residual))
    by_kind = [
        [batch for (own, _), batch in zip(tasks, done, strict=True) if own == kind]
        for kind in range(len(counts))
    ]
    return [(np.hstack([b[0] for b in batches]), np.hstack([b[1] for b in batches])) for batches in by_kind]


def _gain(scene: Scene, boundary: Boundary, inverse: Inverse) -> float:
    """Two steps of the power method find a resonance, and its field beside the boundary gives its size.

    A density that is large but radiates nothing, as on the two faces of a thin plate, does not count.
    """
    tests, panels = boundary.tests, boundary.outline.panels
    noise = np.exp(2j * np.pi * np.random.default_rng(0).random(boundary.size))
    unit = (np.abs(tests.mono) + np.abs(scene.k * tests.di))[
        :, None
    ]  # what each equation reads of a unit field
    density = inverse.apply(unit * noise[:, None])
    density = inverse.apply(density / np.quantile(np.abs(density) / unit, 0.98))
    ordinary = np.setdiff1d(np.arange(len(panels)), boundary.stars)
    chosen = ordinary[np.argsort(-np.abs(density[boundary.panel_start[ordinary], 0]))[:GAIN_POINTS]]
    points, velocity = panels.follow(chosen, np.zeros(len(chosen)))
    targets = points.shifted(-1j * velocity / np.maximum(1, 2 * np.abs(scene.k * velocity)))
    sheet = Sheet.outer(boundary, density[:, None], targets[:0])
    return float(np.abs(sheet.field(targets, 0 * chosen, False, 1e-3)).max())


class _Interfaces:
    """Skeletons of each kind's rows and columns, against its neighbours, the ports and the incident waves."""

    def __init__(self, scene: Scene, ports: Ports, plans: Sequence[Plan], work: Work) -> None:
        self.scene, self.ports = scene, ports
        self.candidates = {
            (kind, side): p.candidates(side) for kind, p in enumerate(plans) for side in (ROWS, COLUMNS)
        }
        self._between: dict[tuple[int, int, int], Coupling] = {}
        self._blocks: dict[tuple[int, int, int], Array] = {}
        tasks = list(self.candidates)

        def inputs(task: tuple[int, int]) -> tuple[object, ...]:
            return (
                scene.boundaries[task[0]].label,
                task,
                scene.accuracy,
                self.candidates[task],
                scene.illumination.waves,
            )

        found = work.map(
            lambda task: self._compress(*task).arrays,
            tasks,
            [len(self.candidates[t]) ** 3 for t in tasks],
            inputs,
        )
        self.skeletons = {task: Skeleton(*arrays) for task, arrays in zip(tasks, found, strict=True)}

    def kept(self, kind: int, side: int) -> Array:
        return self.candidates[kind, side][self.skeletons[kind, side].kept]

    def couplings(self, work: Work) -> dict[tuple[int, int, int], Array]:
        def block(meeting: tuple[int, int, int]) -> Array:
            kind, other, _ = meeting
            if meeting in self._blocks:
                return self._blocks[meeting][
                    np.ix_(self.skeletons[kind, ROWS].kept, self.skeletons[other, COLUMNS].kept)
                ]
            return self._coupling(meeting).block(self.kept(kind, ROWS), self.kept(other, COLUMNS))

        return dict(zip(self.scene.meetings, work.map(block, self.scene.meetings), strict=True))

    def _compress(self, kind: int, side: int) -> Skeleton:
        boundary, own = self.scene.boundaries[kind], self.candidates[kind, side]
        poles = (boundary.tests if side == ROWS else boundary.sources)[own]
        parts = [self.ports.probe(poles, way) for way in (1, -1)]
        blocks = (self._block(meeting) for meeting in self.scene.meetings if meeting[side] == kind)
        parts += [block.T if side == ROWS else block for block in blocks]
        if side == ROWS:
            parts.append(self._incident(kind).T)
        return Skeleton.of(np.concatenate(parts), self.scene.accuracy.algebra)

    def _incident(self, kind: int) -> Array:
        light, layout = self.scene.illumination, self.scene.layout
        boundary, rows = self.scene.boundaries[kind], self.candidates[kind, ROWS]
        cells = lit_cells(self.scene) if kind == ROW else layout.cells[layout.kinds == kind]
        tests = boundary.tests[rows]
        traces = np.hstack(
            [light.plane_traces(tests), light.source_traces(boundary, rows, cells, kind != ROW)[2]]
        )
        sizes = np.linalg.norm(traces, axis=0)
        traces /= np.where(sizes > 0, sizes, 1)
        return np.hstack([traces, light.sky_traces(tests)]) if kind == ROW else traces

    def _coupling(self, meeting: tuple[int, int, int]) -> Coupling:
        if meeting not in self._between:
            target, source = (self.scene.boundaries[kind] for kind in meeting[:2])
            self._between[meeting] = Coupling.between(target, source, meeting[2] * self.scene.layout.period)
        return self._between[meeting]

    def _block(self, meeting: tuple[int, int, int]) -> Array:
        if meeting in self._blocks:
            return self._blocks[meeting]
        block = self._coupling(meeting).block(
            self.candidates[meeting[0], ROWS], self.candidates[meeting[1], COLUMNS]
        )
        if block.size * len(self.scene.meetings) <= 8 * KEPT_ENTRIES and block.size <= KEPT_ENTRIES:
            self._blocks[meeting] = block
        return block


def lit_cells(scene: Scene) -> Array:
    """The background cells that have a source in or near them."""
    sources, near = scene.illumination.sources, scene.illumination.near
    cells = np.unique(sources.cell[~sources.remote, None] + np.arange(-near, near + 1))
    return cells[scene.layout.kind(cells) == ROW]


def _strangers(scene: Scene, kind: int) -> tuple[Array, Array]:
    """Disks round all that this kind of cell meets: neighbours' panels, sources, and the far cells' edge."""
    box, period = scene.box, scene.layout.period
    neighbours = [(scene.meshes[other].outline.panels, m) for own, other, m in scene.meetings if own == kind]
    heights = 1j * box.half.imag * np.linspace(-1, 1, int(8 * box.half.imag / box.gap) + 2)
    walls = (box.centre + heights + np.array([[1], [-1]]) * (box.half.real + box.gap)).ravel()
    sources = scene.sources_near(kind)
    centres = [walls, sources, *(panels.middles + m * period for panels, m in neighbours)]
    radii = [
        np.full(len(walls), box.gap / 8),
        np.zeros(len(sources)),
        *(panels.lengths / 2 for panels, _ in neighbours),
    ]
    return np.concatenate(centres), np.concatenate(radii)
