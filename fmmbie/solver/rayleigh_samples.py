"""Fields on the Rayleigh lines, from what stands in the near cells. All is collective."""

import numpy as np

from fmmbie.geometry.points import Points
from fmmbie.meshing.layout import VACANT
from fmmbie.meshing.scene import Scene
from fmmbie.numerics.arrays import Array, chunks
from fmmbie.potentials import kernels
from fmmbie.potentials.boundary import Boundary
from fmmbie.potentials.evaluation import CORNER_CLEARANCE, Potential
from fmmbie.potentials.kernels import Functionals
from fmmbie.runtime.scheduler import Scheduler
from fmmbie.runtime.split_matrix import SplitMatrix, assemble

BLOCK_ENTRIES = 2**21  # of a kernel's block, or of a density that is gathered


def on_lines(scene: Scene, boundary: Boundary, density: SplitMatrix, scheduler: Scheduler) -> Array:
    """(edges, shifts, samples, columns): a density's field, seen from each near cell."""
    z = scene.rayleigh_lines.points[:, None] - scene.shifts[:, None] * scene.layout.period
    targets, width = Points.at(z.ravel()), density.shape[1]
    field = np.zeros((z.size, width), complex)
    if CORNER_CLEARANCE * boundary.outline.panels.lengths.max() < scene.margin:
        # The plain rule holds, so each rank sums its own rows.
        sources = boundary.sources[density.rows]
        for part in chunks(z.size * bool(len(sources)), BLOCK_ENTRIES / max(1, len(sources))):
            block = kernels.matrix(scene.k, Functionals.plain(targets[part]), sources)
            field[part] = block @ density.values
    else:
        own = np.array_split(np.arange(z.size), scheduler.communicator.size)[scheduler.communicator.rank]
        for part in chunks(width, BLOCK_ENTRIES / boundary.size):
            (whole,) = assemble([density.columns(part)], scheduler.communicator)
            potential = Potential.outer(boundary, whole[:, None], targets[own])
            field[own, part] = potential.field(targets[own], 0 * own, False, scene.accuracy.algebra)[0]
    return scheduler.communicator.sum(field).reshape(*z.shape, width)


def local_samples(scene: Scene, defects: dict[int, SplitMatrix], scheduler: Scheduler) -> tuple[Array, Array]:
    """The cells near defects and sources, and what those add there: (edges, cells, samples, waves)."""
    layout, points, sources = scene.layout, scene.rayleigh_lines.points, scene.illumination.boxed
    cells = np.unique(np.append(layout.cells[layout.kinds != VACANT], sources.cell)[:, None] + scene.shifts)
    values = np.zeros((2, len(cells), points.shape[1], len(scene.illumination.waves)), complex)
    for kind, own in layout.cells_of.items():
        fields = on_lines(scene, scene.boundaries[kind], defects[kind], scheduler)
        fields = fields.reshape(*fields.shape[:3], len(own), -1).transpose(1, 0, 3, 2, 4)
        for m, field in zip(scene.shifts, fields, strict=True):
            values[:, np.searchsorted(cells, own - m)] += field
    samples = Functionals.plain(Points.at(points.ravel()))
    for m in scene.shifts:
        field = kernels.matrix(scene.k, samples, sources.functionals.shifted(m * layout.period)).T
        values[:, np.searchsorted(cells, sources.cell - m), :, sources.wave] += field.reshape(
            -1, *points.shape
        )
    return cells, values
