"""A solved field, at any points. This is the part that does not care whether there is a row."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from fmmbie.arrays import Array, chunks, groups
from fmmbie.geometry.locate import Place
from fmmbie.geometry.points import Points
from fmmbie.potentials.evaluation import Sheet
from fmmbie.scattering.layout import VACANT
from fmmbie.scattering.scene import Scene
from fmmbie.work import Work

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
    def far_field(self, degrees: Array, work: Work) -> tuple[Array, Array]:
        """u∞ (angles, waves), and how far rounding the wavenumber would move each wave's."""

    @property
    def waves(self) -> int:
        return len(self.scene.illumination.waves)

    def at(self, z: Array, gradient: bool) -> Array:
        return self.values(*self.scene.atlas.locate(z), gradient)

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
                    if self.scene.boundaries[kind].bodies[body].condition.refraction:
                        these = inner[of_kind[of_body]]
                        result[:, these] = self._inner(kind, body, cell[these], place.points[these], gradient)
        result[1:, place.on_corner] = complex(np.nan, np.nan)
        return result

    def near_field(self, cell: Array, points: Points, gradient: bool, inside: bool) -> Array:
        """What the obstacles and sources of the near cells, and the waves from afar, give directly."""
        scene = self.scene
        result = scene.illumination.field(cell, points, gradient, boxed=True)
        shifts = np.arange(-scene.illumination.near, scene.illumination.near + 1)
        sources = (cell + shifts[:, None]).ravel()
        for kind, pairs in groups(scene.layout.kind(sources)):
            if kind != VACANT:
                shift, point = np.divmod(pairs, len(cell))
                cells, which = np.unique(sources[pairs], return_inverse=True)
                targets = points[point].shifted(-shifts[shift] * scene.layout.period)
                sheet = Sheet.outer(scene.boundaries[kind], self.densities(kind, cells), targets)
                values = sheet.field(targets, which, gradient, scene.accuracy.algebra, inside)
                for _, these in groups(shift):
                    result[:, point[these]] += values[:, these]
        return result

    def _inner(self, kind: int, number: int, cell: Array, points: Points, gradient: bool) -> Array:
        boundary, (cells, which) = self.scene.boundaries[kind], np.unique(cell, return_inverse=True)
        body = boundary.bodies[number]
        sheet = Sheet.inner(body, self.densities(kind, cells)[boundary.unknowns(number)], points)
        result = sheet.field(points, which, gradient, self.scene.accuracy.algebra, inside=True)
        return result + self.scene.illumination.inner_field(body, number, cell, points, gradient)
