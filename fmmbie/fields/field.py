"""A solved field, at any points. This is the part that does not care whether there is a row."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from fmmbie.fmm.tiles import DENSE
from fmmbie.geometry.locate import Place
from fmmbie.geometry.points import Points
from fmmbie.meshing.layout import VACANT
from fmmbie.meshing.scene import Scene
from fmmbie.numerics.arrays import Array, chunks, groups
from fmmbie.potentials.evaluation import Far, Potential
from fmmbie.runtime.scheduler import Scheduler

DENSITY_ENTRIES = 2**23  # of all the cells that are evaluated together


@dataclass(frozen=True)
class Field(ABC):
    """Arrays of values are (1, points, waves), or with the x and y derivatives (3, points, waves)."""

    scene: Scene

    @abstractmethod
    def densities(self, kind: int, cells: Array) -> Array:
        """(unknowns, cells, waves), for cells of one kind."""

    @abstractmethod
    def outer(self, cell: Array, points: Points, gradient: bool, inside: bool = False) -> Array:
        """The outer medium's representation: the total field outside the obstacles, and zero in them."""

    @abstractmethod
    def far_cells(self, cells: Array, gradient: bool) -> Callable[[Array, Points], Array]:
        """The field of all but the near cells, as a function of places in `cells` and points there."""

    @abstractmethod
    def far_field(self, degrees: Array, scheduler: Scheduler) -> tuple[Array, Array]:
        """u∞ (angles, waves), and how far rounding the wavenumber would move each wave's."""

    @property
    def waves(self) -> int:
        return len(self.scene.illumination.waves)

    def at(self, z: Array, gradient: bool) -> Array:
        return self.values(*self.scene.locator.locate(z), gradient)

    def values(self, cell: Array, place: Place, gradient: bool) -> Array:
        """The total field at located points. At a source, its own singular part is left out."""
        result = np.full((1 + 2 * gradient, len(cell), self.waves), complex(np.nan, np.nan))
        cells, rank = np.unique(cell, return_inverse=True)
        largest = max((boundary.size for boundary in self.scene.boundaries), default=1)
        for part in chunks(len(cells), DENSITY_ENTRIES / (3 * largest * self.waves)):
            chosen = (rank >= part.start) & (rank < part.stop)
            outside, inner = (np.flatnonzero(chosen & side) for side in (place.body < 0, place.body >= 0))
            if len(outside):
                result[:, outside] = self.outer(cell[outside], place.points[outside], gradient)
            for kind, of_kind in groups(self.scene.layout.kind(cell[inner])):
                for body, of_body in groups(place.body[inner[of_kind]]):
                    if self.scene.boundaries[kind].bodies[body].material.refraction:
                        these = inner[of_kind[of_body]]
                        result[:, these] = self._inner(kind, body, cell[these], place.points[these], gradient)
        result[1:, place.on_corner] = complex(np.nan, np.nan)
        return result

    def pullback(self, cell: Array, points: Points, gradient: bool, inside: bool) -> Array:
        """The near cells' obstacles and sources and the waves from afar, directly; then the far cells."""
        result = self.scene.illumination.field(cell, points, gradient, boxed=True)
        cells, which, counts = np.unique(cell, return_inverse=True, return_counts=True)
        far = self.far_cells(cells, gradient)
        for number, these in groups(np.where(counts[which] >= DENSE, which, -1)):
            if number < 0:
                result[:, these] += self._near(cell[these], points[these], gradient, inside) + far(
                    which[these], points[these]
                )
            else:
                own = Far(
                    partial(far, np.array(number)),
                    self.scene.box.gap if self.scene.layout.periodic else np.inf,
                )
                result[:, these] += self._crowded(int(cells[number]), points[these], gradient, inside, own)
        return result

    def _near(self, cell: Array, points: Points, gradient: bool, inside: bool) -> Array:
        """For points spread over any number of cells: each kind of cell is summed once, for all of them."""
        scene, result = self.scene, np.zeros((1 + 2 * gradient, len(cell), self.waves), complex)
        shifts = scene.shifts
        sources = (cell + shifts[:, None]).ravel()
        for kind, pairs in groups(scene.layout.kind(sources)):
            if kind != VACANT:
                shift, point = np.divmod(pairs, len(cell))
                cells, which = np.unique(sources[pairs], return_inverse=True)
                targets = points[point].shifted(-shifts[shift] * scene.layout.period)
                potential = Potential.outer(scene.boundaries[kind], self.densities(kind, cells), targets)
                values = potential.field(targets, which, gradient, scene.accuracy.algebra, inside)
                for _, these in groups(shift):
                    result[:, point[these]] += values[:, these]
        return result

    def _crowded(self, cell: int, points: Points, gradient: bool, inside: bool, far: Far) -> Array:
        """For many points in one cell: its near cells make one potential, so that they share their tiles."""
        scene, potentials = self.scene, []
        for m in scene.shifts.tolist():
            source, shift = np.array([cell + m]), m * scene.layout.period
            if (kind := int(scene.layout.kind(source)[0])) != VACANT:
                targets = (
                    points.shifted(-shift) if len(scene.boundaries[kind].outline.corner_zones) else points[:0]
                )
                potentials.append(
                    (Potential.outer(scene.boundaries[kind], self.densities(kind, source), targets), shift)
                )
        if not potentials:
            return far.field(points)
        return Potential.together(potentials).field(
            points, np.zeros(len(points), int), gradient, scene.accuracy.algebra, inside, far
        )

    def _inner(self, kind: int, number: int, cell: Array, points: Points, gradient: bool) -> Array:
        boundary, (cells, which) = self.scene.boundaries[kind], np.unique(cell, return_inverse=True)
        body = boundary.bodies[number]
        potential = Potential.inner(body, self.densities(kind, cells)[boundary.unknowns(number)], points)
        result = potential.field(points, which, gradient, self.scene.accuracy.algebra, inside=True)
        return result + self.scene.illumination.inner_field(body, number, cell, points, gradient)
