"""Solve each kind of cell's own equations for many right-hand sides, in batches shared among the ranks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fmmbie.fmm.inverse import Inverse, invert
from fmmbie.fmm.plan import plan
from fmmbie.meshing.scene import Scene
from fmmbie.numerics.arrays import Array, chunks, random_phases
from fmmbie.potentials.boundary import Boundary
from fmmbie.potentials.evaluation import Potential
from fmmbie.potentials.operator import Congruent, Operator
from fmmbie.runtime.krylov import Krylov
from fmmbie.runtime.scheduler import Scheduler
from fmmbie.runtime.split_matrix import SplitMatrix

BATCH = 48  # columns: enough for matrix products to run near their peak
GAIN_POINTS = 8  # beside the panels where a resonance is strongest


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


def factorise(
    scene: Scene, outside: Sequence[tuple[Array, Array]] | None, scheduler: Scheduler
) -> list[Inverse]:
    with scheduler.stage("corrections"):
        congruent: Congruent = {}
        operators = [Operator.around(b, np.arange(b.size), congruent) for b in scene.boundaries]
    with scheduler.stage("fmm plan"):
        plans = plan(operators, scene.accuracy.algebra, scheduler, outside)
    with scheduler.stage("preconditioner"):
        return invert(plans, scheduler)


def solve_batches(
    scene: Scene,
    inverses: Sequence[Inverse],
    labels: Sequence[tuple[int, str]],
    incoming: Callable[[int, slice], Array],
    outgoing: Callable[[int, Array], Array],
    gmres: Gmres,
    scheduler: Scheduler,
) -> list[tuple[SplitMatrix, Array]]:
    """For each kind, the densities σ with A σ = -incoming, and `outgoing` of them.

    `labels[kind]` counts the right-hand sides, and tells a checkpoint what they are.
    """

    def solve(task: tuple[int, slice]) -> tuple[Array, ...]:
        inverse = inverses[task[0]]
        outcome = gmres.krylov.solve(inverse.plan.apply, inverse.apply, -incoming(*task), gmres.accuracy)
        effort = np.array([outcome.iterations, outcome.residual])
        return outcome.solution, outgoing(task[0], outcome.solution), effort

    kinds = range(len(labels))
    tasks = [(kind, part) for kind in kinds for part in chunks(labels[kind][0], BATCH)]
    costs = [scene.boundaries[kind].size * (part.stop - part.start) for kind, part in tasks]
    with scheduler.stage("source batches"):
        done = scheduler.map(solve, tasks, costs, lambda task: (scene.label, task, labels[task[0]]))
        gmres.gain = max(
            scheduler.map(lambda kind: _gain(scene, scene.boundaries[kind], inverses[kind]), kinds)
        )
    densities: list[list[Array]] = [[] for _ in kinds]
    outputs: list[list[Array]] = [[] for _ in kinds]
    for (kind, _), (density, output, (iterations, residual)) in zip(tasks, done, strict=True):
        densities[kind].append(density)
        outputs[kind].append(output)
        gmres.note(int(iterations), float(residual))
    return [
        (SplitMatrix.share_of(np.hstack(densities[kind]), scheduler.communicator), np.hstack(outputs[kind]))
        for kind in kinds
    ]


def _gain(scene: Scene, boundary: Boundary, inverse: Inverse) -> float:
    """Two steps of the power method find a resonance, and its field beside the boundary gives its size.

    A density that is large but radiates nothing, as on the two faces of a thin plate, does not count.
    """
    tests, panels = boundary.tests, boundary.outline.panels
    noise = random_phases(boundary.size)
    # What each equation reads of a unit field.
    unit = (np.abs(tests.mono) + np.abs(scene.k * tests.di))[:, None]
    density = inverse.apply(unit * noise[:, None])
    density = inverse.apply(density / np.quantile(np.abs(density) / unit, 0.98))
    ordinary = np.setdiff1d(np.arange(len(panels)), boundary.outline.corner_zones)
    chosen = ordinary[np.argsort(-np.abs(density[boundary.panel_start[ordinary], 0]))[:GAIN_POINTS]]
    points, velocity = panels.follow(chosen, np.zeros(len(chosen)))
    targets = points.shifted(-1j * velocity / np.maximum(1, 2 * np.abs(scene.k * velocity)))
    potential = Potential.outer(boundary, density[:, None], targets[:0])
    return float(np.abs(potential.field(targets, 0 * chosen, False, 1e-3)).max())
