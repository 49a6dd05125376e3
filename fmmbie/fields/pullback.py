"""Pullback: the field in some cells, from the densities in and beside them and the field on their ports."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from fmmbie.floquet.ports import Ports
from fmmbie.fmm.tiles import DENSE
from fmmbie.geometry.points import Points
from fmmbie.meshing.layout import VACANT
from fmmbie.meshing.scene import Scene
from fmmbie.numerics.arrays import Array, groups
from fmmbie.potentials.evaluation import Far, Potential
from fmmbie.potentials.kernels import probes


@dataclass(frozen=True)
class Densities:
    """The densities in some cells. For each kind: its cells, ascending, and (unknowns, cells, waves)."""

    by_kind: dict[int, tuple[Array, Array]]

    def __call__(self, kind: int, cells: Array) -> Array:
        """(unknowns, cells, waves), for some of the cells of one kind."""
        known, values = self.by_kind[kind]
        return values if np.array_equal(known, cells) else values[:, np.searchsorted(known, cells)]


@dataclass(frozen=True)
class FarCells:
    """What reaches `cells` from all but their near cells, as `values` (cells, ports, waves) on the ports."""

    ports: Ports
    cells: Array
    values: Array

    def field(self, cell: Array | int, gradient: bool, points: Points) -> Array:
        cells, which = np.unique(cell, return_inverse=True)
        values = self.values[np.searchsorted(self.cells, cells)]
        return np.array([self.ports.field(tests, values, which) for tests in probes(points, gradient)])


@dataclass(frozen=True)
class Pullback:
    """It needs no message. Values are (1, points, waves), or with ∂x and ∂y (3, points, waves)."""

    scene: Scene
    densities: Densities
    far_cells: FarCells | None  # without a row there are none

    def outer(self, cell: Array, points: Points, gradient: bool, inside: bool = False) -> Array:
        """The outer medium's representation: the total field outside the obstacles, and zero in them."""
        result = self.scene.illumination.field(cell, points, gradient, boxed=True)
        cells, which, counts = np.unique(cell, return_inverse=True, return_counts=True)
        for number, these in groups(np.where(counts[which] >= DENSE, which, -1)):
            if number >= 0:
                result[:, these] += self._crowded(int(cells[number]), points[these], gradient, inside)
                continue
            result[:, these] += self._spread(cell[these], points[these], gradient, inside)
            if self.far_cells:
                result[:, these] += self.far_cells.field(cell[these], gradient, points[these])
        return result

    def inner(self, cell: Array, body: Array, points: Points, gradient: bool) -> Array:
        """The field inside the obstacles numbered `body`. It is NaN in a solid."""
        waves = len(self.scene.illumination.waves)
        result = np.full((1 + 2 * gradient, len(cell), waves), complex(np.nan, np.nan))
        for kind, of_kind in groups(self.scene.layout.kind(cell)):
            for number, of_body in groups(body[of_kind]):
                if self.scene.boundaries[kind].materials[number].refraction:
                    these = of_kind[of_body]
                    result[:, these] = self._in_body(kind, number, cell[these], points[these], gradient)
        return result

    def _spread(self, cell: Array, points: Points, gradient: bool, inside: bool) -> Array:
        """For points in any number of cells: each kind of near cell is summed once, for all of them."""
        scene, shifts = self.scene, self.scene.shifts
        result = np.zeros((1 + 2 * gradient, len(cell), len(scene.illumination.waves)), complex)
        sources = (cell + shifts[:, None]).ravel()
        for kind, pairs in groups(scene.layout.kind(sources)):
            if kind == VACANT:
                continue
            shift, point = np.divmod(pairs, len(cell))
            cells, which = np.unique(sources[pairs], return_inverse=True)
            targets = points[point].shifted(-shifts[shift] * scene.layout.period)
            potential = Potential.outer(scene.boundaries[kind], self.densities(kind, cells), targets)
            values = potential.field(targets, which, gradient, scene.accuracy.algebra, inside)
            for _, these in groups(shift):
                result[:, point[these]] += values[:, these]
        return result

    def _crowded(self, cell: int, points: Points, gradient: bool, inside: bool) -> Array:
        """For many points in one cell: its near cells make one potential, so that they share their tiles."""
        scene, potentials = self.scene, []
        for m in scene.shifts.tolist():
            source, shift = np.array([cell + m]), m * scene.layout.period
            if (kind := int(scene.layout.kind(source)[0])) != VACANT:
                boundary = scene.boundaries[kind]
                targets = points.shifted(-shift) if boundary.outline.corner.any() else points[:0]
                potentials.append((Potential.outer(boundary, self.densities(kind, source), targets), shift))
        far = Far(partial(self.far_cells.field, cell, gradient), scene.box.gap) if self.far_cells else None
        if not potentials:
            return far.field(points) if far else np.zeros((1, 1, 1))
        which = np.zeros(len(points), int)
        return Potential.together(potentials).field(
            points, which, gradient, scene.accuracy.algebra, inside, far
        )

    def _in_body(self, kind: int, number: int, cell: Array, points: Points, gradient: bool) -> Array:
        boundary, (cells, which) = self.scene.boundaries[kind], np.unique(cell, return_inverse=True)
        body = boundary.bodies[number]
        potential = Potential.inner(body, self.densities(kind, cells)[boundary.unknowns(number)], points)
        result = potential.field(points, which, gradient, self.scene.accuracy.algebra, inside=True)
        return result + self.scene.illumination.inner_field(body, number, cell, points, gradient)
