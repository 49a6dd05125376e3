"""Each kind of cell alone in free space: its interface, and its scattering matrix by source batches.

Whatever comes in to a cell is known from its values a in a few equations, the interface's `rows`.
The density is then X a, and it radiates to other cells like strengths q = T a on a few `columns`.
"""

from dataclasses import dataclass

import numpy as np

from fmmbie.floquet.ports import Ports
from fmmbie.fmm.plan import COLUMNS, ROWS
from fmmbie.meshing.scene import Scene
from fmmbie.numerics.arrays import Array
from fmmbie.potentials.boundary import Boundary
from fmmbie.runtime.checkpoint import digest
from fmmbie.runtime.scheduler import Scheduler
from fmmbie.runtime.split_matrix import SplitMatrix
from fmmbie.solver.batches import Gmres, factorise, solve_batches
from fmmbie.solver.interface import Interfaces, outside_disks


@dataclass(frozen=True)
class Cell:
    boundary: Boundary
    rows: Array
    columns: Array
    response: SplitMatrix  # X: (unknowns, rows)
    scattering: Array  # T: (columns, rows)

    @property
    def label(self) -> str:
        return digest(self.boundary.label, self.rows, self.columns)


@dataclass(frozen=True)
class Cells:
    """The cells by kind, and `couplings[kind, other, m]` from the columns of one m cells to the right."""

    cells: list[Cell]
    couplings: dict[tuple[int, int, int], Array]
    ports: Ports

    @classmethod
    def solve(cls, scene: Scene, gmres: Gmres, scheduler: Scheduler) -> "Cells":
        inverses = factorise(
            scene, [outside_disks(scene, kind) for kind in range(len(scene.boundaries))], scheduler
        )
        plans = [inverse.plan for inverse in inverses]
        with scheduler.stage("interface"):
            ports = Ports.build(scene.k, scene.box, scene.accuracy.algebra, scheduler)
            interfaces = Interfaces(scene, ports, plans, scheduler)
            couplings = interfaces.couplings(scheduler)

        def incoming(kind: int, part: slice) -> Array:
            rows = interfaces.skeletons[kind, ROWS]
            return plans[kind].from_candidates(rows.spread(np.eye(len(rows.kept))[:, part]))

        def outgoing(kind: int, density: Array) -> Array:
            return interfaces.skeletons[kind, COLUMNS].gather(plans[kind].to_candidates(density))

        kept = [(interfaces.kept(kind, ROWS), interfaces.kept(kind, COLUMNS)) for kind in range(len(plans))]
        labels = [(len(rows), digest(rows, columns)) for rows, columns in kept]
        solved = solve_batches(scene, inverses, labels, incoming, outgoing, gmres, scheduler)
        cells = [Cell(b, *ends, *maps) for b, ends, maps in zip(scene.boundaries, kept, solved, strict=True)]
        return cls(cells, couplings, ports)

    def nothing_incoming(self, scene: Scene) -> dict[int, Array]:
        """By kind, zeros (defects, rows, waves)."""
        waves = len(scene.illumination.waves)
        return {
            kind: np.zeros((len(own), len(self.cells[kind].rows), waves), complex)
            for kind, own in scene.layout.cells_of.items()
        }

    def densities(self, incoming: dict[int, Array]) -> dict[int, SplitMatrix]:
        """By kind, (unknowns, defects · waves) from what comes in, (defects, rows, waves)."""
        return {
            kind: self.cells[kind].response @ np.hstack(list(values)) for kind, values in incoming.items()
        }


def lone_density(scene: Scene, gmres: Gmres, scheduler: Scheduler) -> SplitMatrix:
    """(unknowns, waves), where there is no row."""
    light = scene.illumination
    if not scene.boundaries:
        return SplitMatrix.absent(0, len(light.waves))
    (boundary,) = scene.boundaries
    traces = np.zeros((boundary.size, len(light.waves)), complex)
    traces[:, light.planes] = light.plane_traces(boundary.tests)
    _, wave, from_sources = light.source_traces(
        boundary, np.arange(boundary.size), np.zeros(1, int), remote=True
    )
    traces[:, wave] = from_sources
    inverses, labels = factorise(scene, None, scheduler), [(len(light.waves), "")]
    solved = solve_batches(
        scene, inverses, labels, lambda _, part: traces[:, part], lambda _, x: x[:0], gmres, scheduler
    )
    return solved[0][0]
