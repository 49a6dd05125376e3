"""Each kind of cell alone in free space: its interface, and its scattering matrix by source batches.

Whatever comes in to a cell is known from its values a in a few equations, the interface's `rows`.
The density is then X a, and it radiates to other cells like strengths q = T a on a few `columns`.
"""

from dataclasses import dataclass

import numpy as np

from fmmbie.arrays import Array
from fmmbie.checkpoint import digest
from fmmbie.floquet.ports import Ports
from fmmbie.fmm.plan import COLUMNS, ROWS
from fmmbie.potentials.boundary import Boundary
from fmmbie.scattering.batches import Gmres, factorise, solve_batches
from fmmbie.scattering.interface import Interfaces, strangers
from fmmbie.scattering.scene import Scene
from fmmbie.work import Work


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
    ports: Ports

    @classmethod
    def solve(cls, scene: Scene, gmres: Gmres, work: Work) -> "Cells":
        inverses = factorise(scene, [strangers(scene, kind) for kind in range(len(scene.meshes))], work)
        plans = [inverse.plan for inverse in inverses]
        with work.stage("interface"):
            ports = Ports.build(scene.k, scene.box, scene.accuracy.algebra, work)
            interfaces = Interfaces(scene, ports, plans, work)
            couplings = interfaces.couplings(work)

        def incoming(kind: int, part: slice) -> Array:
            rows = interfaces.skeletons[kind, ROWS]
            return plans[kind].from_candidates(rows.spread(np.eye(len(rows.kept))[:, part]))

        def outgoing(kind: int, density: Array) -> Array:
            return interfaces.skeletons[kind, COLUMNS].gather(plans[kind].to_candidates(density))

        kept = [(interfaces.kept(kind, ROWS), interfaces.kept(kind, COLUMNS)) for kind in range(len(plans))]
        labels = [(len(rows), digest(rows, columns)) for rows, columns in kept]
        solved = solve_batches(scene, inverses, labels, incoming, outgoing, gmres, work)
        cells = [Cell(b, *ends, *maps) for b, ends, maps in zip(scene.boundaries, kept, solved, strict=True)]
        return cls(cells, couplings, ports)
