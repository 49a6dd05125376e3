"""A solved field, at any points. This is the part that does not care whether there is a row."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from fmmbie.arrays import Array, chunks, groups
from fmmbie.geometry.locate import Feet, Place, within
from fmmbie.geometry.points import Points
from fmmbie.potentials.evaluation import Sheet
from fmmbie.potentials.split import close_pairs
from fmmbie.scattering.layout import VACANT
from fmmbie.scattering.scene import Scene
from fmmbie.work import Work

DENSITY_ENTRIES = 2**23  # of all the cells that are evaluated together
STEEPEST = 40  # about the slope, on a panel of unit length, of an error of size 1 at its ends
ROUNDINGS = 30  # that a value collects on its way down a corner's levels


@dataclass(frozen=True)
class Field(ABC):
    """Arrays of values are (1, points, waves), or with the x and y derivatives (3, points, waves)."""

    scene: Scene

    @abstractmethod
    def densities(self, kind: int, cells: Array) -> Array:
        """(unknowns, cells, waves), for cells of one kind."""

    @abstractmethod
    def outer(self, cell: Array, points: Points, gradient: bool, inside: bool = False) -> Array:
        """The outer medium's representation. It is the total field outside the obstacles, and zero in them."""

    @abstractmethod
    def far_field(self, degrees: Array, work: Work) -> tuple[Array, Array]:
        """u∞ (angles, waves), and how far rounding the wavenumber would move each wave's."""

    @property
    def waves(self) -> int:
        return len(self.scene.illumination.waves)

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

    def differentiation(self, z: Array) -> tuple[float, float]:
        """The most that the gradient at these points makes of a unit error in the boundary's values.

        The first factor is for the error of the solve, and the second for rounding, which also
        meets the short panels that resolve a corner.
        """
        scene, rough, rounded = self.scene, 0.0, 0.0
        cell, place = scene.atlas.locate(z)
        for m in range(-scene.illumination.near, scene.illumination.near + 1):
            for kind, these in groups(scene.layout.kind(cell + m)):
                if kind == VACANT:
                    continue
                boundary, points = (
                    scene.boundaries[kind],
                    place.points[these].shifted(-m * scene.layout.period),
                )
                panels = boundary.outline.panels
                point, panel = close_pairs(panels, points.z)
                # Where all the unknowns are fluxes, nothing is differentiated.
                valued = np.logical_or.reduceat(boundary.sources.di != 0, boundary.panel_start[:-1])[panel]
                point, panel = point[valued], panel[valued]
                distance = np.abs(Feet.find(panels, panel, points[point]).gap)
                rough = max(rough, 1 / (3 * distance + panels.lengths[panel] / STEEPEST).min(initial=np.inf))
                tips = panels.start[boundary.stars[:, 2]]
                tip, near = within(tips.z, points.z[point], panels.lengths[panel])
                scale = distance[near] + np.abs(points[point[near]] - tips[tip]) / STEEPEST
                rounded = max(rounded, ROUNDINGS / scale.min(initial=np.inf))
        return rough, rounded

    def _inner(self, kind: int, number: int, cell: Array, points: Points, gradient: bool) -> Array:
        boundary, (cells, which) = self.scene.boundaries[kind], np.unique(cell, return_inverse=True)
        body = boundary.bodies[number]
        sheet = Sheet.inner(body, self.densities(kind, cells)[boundary.unknowns(number)], points)
        result = sheet.field(points, which, gradient, self.scene.accuracy.algebra, inside=True)
        return result + self.scene.illumination.inner_field(body, number, cell, points, gradient)
