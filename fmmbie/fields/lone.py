"""Obstacles with no row: one cell in free space."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import cosdg, sindg

from fmmbie.fields.field import Field
from fmmbie.geometry.points import Points
from fmmbie.meshing.scene import Scene
from fmmbie.numerics.arrays import Array, chunks
from fmmbie.potentials.kernels import Functionals
from fmmbie.runtime.scheduler import Scheduler
from fmmbie.solver.batches import Gmres, factorise, solve_batches


@dataclass(frozen=True)
class LoneField(Field):
    density: Array  # (unknowns, waves)

    @classmethod
    def solve(cls, scene: Scene, gmres: Gmres, scheduler: Scheduler) -> "LoneField":
        light = scene.illumination
        if not scene.boundaries:
            return cls(scene, np.zeros((0, len(light.waves)), complex))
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
        return cls(scene, solved[0][0])

    def densities(self, kind: int, cells: Array) -> Array:
        return self.density[:, None]

    def outer(self, cell: Array, points: Points, gradient: bool, inside: bool = False) -> Array:
        return self.pullback(cell, points, gradient, inside)

    def far_cells(self, cells: Array, gradient: bool) -> Callable[[Array, Points], Array]:
        return lambda _, points: np.zeros((1 + 2 * gradient, len(points), self.waves), complex)

    def far_field(self, degrees: Array, scheduler: Scheduler) -> tuple[Array, Array]:
        k, sources = self.scene.k, self.scene.illumination.boxed
        pattern = np.zeros((len(degrees), self.waves), complex)
        pattern[:, sources.wave] = far_pattern(k, sources.functionals, degrees)
        for boundary in self.scene.boundaries:
            for part in chunks(len(degrees), 2**22 / boundary.size):
                pattern[part] += far_pattern(k, boundary.sources, degrees[part]) @ self.density
        return pattern, np.zeros(self.waves)


def far_pattern(k: complex, sources: Functionals, degrees: Array) -> Array:
    """(angles, sources): u∞ of each source, which is exp(iπ/4) exp(-ik x̂·y) / √(8πk) for a charge."""
    waves = sources.plane_waves(-k * cosdg(degrees), -k * sindg(degrees))
    return np.exp(0.25j * np.pi) / np.sqrt(8 * np.pi * k) * waves.T
