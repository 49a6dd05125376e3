"""Each kind of cell alone in free space: its interface, and its scattering matrix by source batches.

Whatever comes in to a cell is known from its values a in a few equations, the interface's `rows`.
The density is then X a, and it radiates to other cells like strengths q = T a on a few `columns`.
"""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fmmbie.arrays import Array, chunks
from fmmbie.checkpoint import digest
from fmmbie.floquet.ports import Ports
from fmmbie.fmm.inverse import Inverse, invert
from fmmbie.fmm.plan import COLUMNS, ROWS, plan
from fmmbie.krylov import Krylov
from fmmbie.potentials.boundary import Boundary
from fmmbie.potentials.evaluation import Sheet
from fmmbie.potentials.operator import Operator
from fmmbie.scattering.interface import Interfaces, strangers
from fmmbie.scattering.scene import Scene
from fmmbie.work import Work

BATCH = 48  # columns: enough for matrix products to run near their peak
GAIN_POINTS = 8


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
        inverses = factorise(scene, [strangers(scene, kind) for kind in range(len(scene.meshes))], work)
        plans = [inverse.plan for inverse in inverses]
        with work.stage("interface"):
            interfaces = Interfaces(scene, ports, plans, work)
            couplings = interfaces.couplings(work)

        def incoming(kind: int, part: slice) -> Array:
            rows = interfaces.skeletons[kind, ROWS]
            return plans[kind].from_candidates(rows.spread(np.eye(len(rows.kept))[:, part]))

        def outgoing(kind: int, density: Array) -> Array:
            return interfaces.skeletons[kind, COLUMNS].gather(plans[kind].to_candidates(density))

        kept = [(interfaces.kept(kind, ROWS), interfaces.kept(kind, COLUMNS)) for kind in range(len(plans))]
        solved = solve_batches(
            scene,
            inverses,
            [np.stack([rows, np.full(len(rows), zlib.crc32(columns.tobytes()))]) for rows, columns in kept],
            incoming,
            outgoing,
            gmres,
            work,
        )
        return cls(
            [Cell(b, *ends, *maps) for b, ends, maps in zip(scene.boundaries, kept, solved, strict=True)],
            couplings,
        )


def factorise(scene: Scene, outside: Sequence[tuple[Array, Array]] | None, work: Work) -> list[Inverse]:
    with work.stage("corrections"):
        operators = Operator.assemble(scene.boundaries, work)
    with work.stage("fmm plan"):
        plans = plan(operators, scene.accuracy.algebra, work, outside)
    with work.stage("preconditioner"):
        return invert(plans, work)


def solve_batches(
    scene: Scene,
    inverses: Sequence[Inverse],
    labels: Sequence[Array],
    incoming: Callable[[int, slice], Array],
    outgoing: Callable[[int, Array], Array],
    gmres: Gmres,
    work: Work,
) -> list[tuple[Array, Array]]:
    """For each kind, the densities σ with A σ = -incoming, and `outgoing` of them.

    `labels[kind]` has a column for each right-hand side, and tells a checkpoint what they are.
    """
    counts = [own.shape[-1] for own in labels]

    def solve(task: tuple[int, slice]) -> tuple[Array, ...]:
        inverse = inverses[task[0]]
        outcome = gmres.krylov.solve(inverse.plan.apply, inverse.apply, -incoming(*task), gmres.accuracy)
        return (
            outcome.solution,
            outgoing(task[0], outcome.solution),
            np.array([outcome.iterations, outcome.residual]),
        )

    def inputs(task: tuple[int, slice]) -> tuple[object, ...]:
        return scene.label, task, labels[task[0]]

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
