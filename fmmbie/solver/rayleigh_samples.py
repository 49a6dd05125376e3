"""Fields on the top and bottom edges of the box, from what stands in the near cells."""

from dataclasses import dataclass

import numpy as np

from fmmbie.geometry.points import Points
from fmmbie.meshing.layout import VACANT
from fmmbie.meshing.scene import Scene
from fmmbie.numerics.arrays import Array, chunks, groups
from fmmbie.potentials import kernels
from fmmbie.potentials.boundary import Boundary
from fmmbie.potentials.evaluation import Potential
from fmmbie.potentials.kernels import Functionals
from fmmbie.runtime.scheduler import Scheduler


def on_edges(scene: Scene, boundary: Boundary, density: Array, scheduler: Scheduler) -> Array:
    """(edges, shifts, samples, columns): a density's field, seen from each near cell."""
    z = scene.rayleigh_lines.points[:, None] - scene.shifts[:, None] * scene.layout.period
    targets, which = Points.at(z.ravel()), np.zeros(z.size, int)
    potential = Potential.outer(boundary, density[:, None], targets)

    def field(part: slice) -> Array:
        return potential.field(targets[part], which[part], False, scene.accuracy.algebra)[0]

    parts = list(chunks(z.size, max(64, 2**19 / boundary.size)))
    return np.concatenate(scheduler.map(field, parts)).reshape(*z.shape, -1)


@dataclass(frozen=True)
class LocalSamples:
    """What defects and sources add in the cells near them: (edges, cells, samples, waves)."""

    cells: Array
    values: Array

    @classmethod
    def none(cls) -> "LocalSamples":
        return cls(np.zeros(0, int), np.zeros((2, 0, 0, 0), complex))

    @classmethod
    def of(cls, scene: Scene, densities: dict[int, Array], scheduler: Scheduler) -> "LocalSamples":
        layout, points, sources = scene.layout, scene.rayleigh_lines.points, scene.illumination.boxed
        cells = np.unique(
            np.append(layout.cells[layout.kinds != VACANT], sources.cell)[:, None] + scene.shifts
        )
        values = np.zeros((2, len(cells), points.shape[1], len(scene.illumination.waves)), complex)
        for kind, these in groups(layout.kinds):
            if kind != VACANT:
                own = layout.cells[these]
                fields = on_edges(
                    scene, scene.boundaries[kind], np.hstack([densities[j] for j in own]), scheduler
                )
                fields = fields.reshape(*fields.shape[:3], len(own), -1).transpose(1, 0, 3, 2, 4)
                for m, field in zip(scene.shifts, fields, strict=True):
                    values[:, np.searchsorted(cells, own - m)] += field
        samples = Functionals.plain(Points.at(points.ravel()))
        for m in scene.shifts:
            field = kernels.matrix(scene.k, samples, sources.functionals.shifted(m * layout.period)).T
            values[:, np.searchsorted(cells, sources.cell - m), :, sources.wave] += field.reshape(
                -1, *points.shape
            )
        return cls(cells, values)
