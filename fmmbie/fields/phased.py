"""The field of phased arrays of sources: the quasi-periodic Green's function of a row without defects."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fmmbie.fields.row import RowField
from fmmbie.floquet.bloch import Bloch
from fmmbie.floquet.solves import solve_cells
from fmmbie.geometry.points import Points
from fmmbie.meshing.layout import ROW
from fmmbie.meshing.scene import Scene
from fmmbie.meshing.sources import Sources
from fmmbie.numerics.arrays import Array
from fmmbie.potentials import sided
from fmmbie.potentials.kernels import probes
from fmmbie.potentials.sided import Sided
from fmmbie.solver.background import Background, QuasiPeriodic, Sensitivity
from fmmbie.solver.cell import Cells


@dataclass(frozen=True)
class PhasedField(RowField):
    """Its scene has no sources, since each of these `sources` stands in every cell."""

    sources: Sources = field(kw_only=True)

    @classmethod
    def solve(cls, cells: Cells, background: Background) -> "PhasedField":
        """One cell problem at each Bloch phase. Collective."""
        scene, light, scheduler = cells.scene, cells.scene.illumination, background.scheduler
        sources, beta = light.sources, light.array_phases
        on_interface = _direct(scene, sources, beta, background.tests)
        forcing = np.vstack([on_interface, cells.channels.emit(sources.sided)])
        forcing = background.problem.widened(forcing)
        phases, which = np.unique(beta, return_inverse=True)
        with scheduler.stage("phased arrays"):
            states = solve_cells(
                background.problem, Bloch.at(light.phases, phases), lambda _: forcing, scheduler
            )
        parts = QuasiPeriodic(sources.wave, Bloch.at(light.phases, beta), states[which, :, sources.wave])
        unlit = replace(scene, illumination=replace(light, sources=sources[sources.wave < 0]))
        known = Sensitivity(0, np.ones(len(beta)), np.zeros(len(beta)), np.zeros(len(beta)))
        return cls(unlit, scheduler, replace(background, scene=unlit), parts, known, sources=sources)

    def represented(
        self, medium: Array, cell: Array, points: Points, gradient: bool, beyond: bool = False
    ) -> Array:
        result = super().represented(medium, cell, points, gradient, beyond)
        boxed, beta = self.scene.rayleigh_lines.passed(points.z.imag) < 0, self.quasi_periodic.bloch.beta
        for out, tests in zip(result, probes(points[boxed], gradient), strict=True):
            direct = _direct(self.scene, self.sources, beta, Sided.of(tests, medium[boxed]))
            out[boxed] += direct * np.exp(1j * cell[boxed, None] * beta)
        return result

    @cached_property
    def quasi_periodic_samples(self) -> Array:
        part, lines = self.quasi_periodic, self.scene.rayleigh_lines
        scattered = self.background.on_lines(part.bloch.beta, part.states[:, :, None])[..., 0]
        direct = _direct(self.scene, self.sources, part.bloch.beta, lines.samples)
        return scattered + direct.reshape(*lines.points.shape, -1).swapaxes(1, 2)


def _direct(scene: Scene, sources: Sources, beta: Array, tests: Sided) -> Array:
    """(tests, arrays): what reaches cell 0 straight from the sources in it and in its near cells."""
    wavenumbers, runs_along = scene.boundaries[ROW].wavenumbers, sources.medium < len(scene.layout.media)
    total = np.zeros((len(tests), len(sources)), complex)
    for m in scene.shifts.tolist():
        fields = sided.matrix(wavenumbers, tests, sources.sided.shifted(m * scene.layout.period))
        total += fields * np.exp(1j * m * beta) * (runs_along | (m == 0))
    return total
