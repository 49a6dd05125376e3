"""The field of phased arrays of sources: the quasi-periodic Green's function of a row without defects."""

from functools import cached_property

import numpy as np

from fmmbie.fields.row import RowField
from fmmbie.floquet.bloch import Bloch
from fmmbie.floquet.solves import solve_cells
from fmmbie.meshing.layout import ROW
from fmmbie.numerics.arrays import Array
from fmmbie.solver.background import Background, QuasiPeriodic, Sensitivity
from fmmbie.solver.cell import Cells


class PhasedField(RowField):
    @classmethod
    def solve(cls, cells: Cells, background: Background) -> "PhasedField":
        """One cell problem at each Bloch phase. Collective."""
        scene, light, problem = cells.scene, cells.scene.illumination, background.problem
        near = light.array_traces(scene.boundaries[ROW].wavenumbers, background.tests)
        forcing = problem.widened(np.vstack([near, cells.channels.emit(light.sources.sided)]))
        beta, waves, scheduler = light.array_phases, light.sources.wave, background.scheduler
        distinct, which = np.unique(beta, return_inverse=True)
        with scheduler.stage("phased arrays"):
            states = solve_cells(problem, Bloch.at(light.phases, distinct), lambda _: forcing, scheduler)
        parts = QuasiPeriodic(waves, Bloch.at(light.phases, beta), states[which, :, waves])
        ones = np.ones(len(waves))
        return cls(scene, scheduler, background, parts, Sensitivity(0, ones, 0 * ones, 0 * ones))

    @cached_property
    def quasi_periodic_samples(self) -> Array:
        """With the sources' own part, since they stand inside the box."""
        light, lines, part = self.scene.illumination, self.scene.rayleigh_lines, self.quasi_periodic
        scattered = self.background.on_lines(part.bloch.beta, part.states[:, :, None])[..., 0]
        direct = light.array_traces(light.wavenumbers, lines.samples)
        return scattered + direct.reshape(*lines.points.shape, -1).swapaxes(1, 2)
