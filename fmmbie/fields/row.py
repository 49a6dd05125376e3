"""The field of a row with defects, reached anywhere by leap and pullback."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fmmbie.fields.field import Field
from fmmbie.fields.lone import far_pattern
from fmmbie.floquet.bloch import Bloch
from fmmbie.floquet.integral import BlochIntegral
from fmmbie.floquet.rayleigh import RayleighExpansion
from fmmbie.floquet.solves import solve_cells
from fmmbie.geometry.points import Points
from fmmbie.meshing.layout import ROW
from fmmbie.numerics.arrays import Array, chunks, groups
from fmmbie.potentials.kernels import probes
from fmmbie.runtime.scheduler import Scheduler
from fmmbie.solver.background import Background, QuasiPeriodic
from fmmbie.solver.rayleigh_samples import LocalSamples
from fmmbie.solver.transform import Mode


@dataclass(frozen=True)
class Sensitivity:
    """What the stages know of their own errors."""

    rule: float  # the IFB rule's, relative to the forcing
    gain: Array  # for each wave, the most that a system on its way amplifies an error
    grazing: Array  # for each wave, what rounding the wavenumber does to it near a Wood anomaly
    drift: Array  # for each wave, what the uncertain β of its guided parts adds with every cell


@dataclass(frozen=True)
class RowField(Field):
    background: Background
    quasi_periodic: QuasiPeriodic
    sensitivity: Sensitivity
    modes: list[tuple[Mode, Mode]] = field(default_factory=list)
    integral: BlochIntegral | None = None  # all that is not quasi-periodic, if there are sources or defects
    # The integral's first forcings; the others are the remote sources'.
    basis: Array = field(default_factory=lambda: np.zeros((0, 0)))
    defects: dict[int, Array] = field(default_factory=dict)  # by cell, the density (unknowns, waves)
    local: LocalSamples = field(default_factory=LocalSamples.none)

    def leap(self, cells: Array) -> Array:
        """(cells, size, waves): the background's state in any cells."""
        states = self.quasi_periodic.leap(cells, self.waves)
        return states + self.integral.leap(cells) if self.integral else states

    def densities(self, kind: int, cells: Array) -> Array:
        if kind != ROW:
            return np.stack([self.defects[cell] for cell in cells.tolist()], axis=1)
        incoming = self.leap(cells)[:, : self.background.problem.interface]
        return np.tensordot(self.background.response, incoming, (1, 1))

    def outer(self, cell: Array, points: Points, gradient: bool, inside: bool = False) -> Array:
        result = np.empty((1 + 2 * gradient, len(cell), self.waves), complex)
        beyond = (points.z.imag - self.scene.rayleigh_lines.levels[:, None]) * [[1], [-1]]
        for edge, these in groups(np.select(beyond > 0, [0, 1], -1)):
            if edge < 0:
                result[:, these] = self.pullback(cell[these], points[these], gradient, inside)
            else:
                result[:, these] = self._rayleigh(
                    self.expansions[edge], cell[these], points[these], beyond[edge, these], gradient
                )
        return result

    def far_cells(self, cells: Array, gradient: bool) -> Callable[[Array, Points], Array]:
        ports, values = self.background.ports, self.leap(cells)[:, self.background.problem.interface :]
        return lambda which, points: np.array(
            [ports.field(tests, values, which) for tests in probes(points, gradient)]
        )

    def _rayleigh(
        self, expansion: RayleighExpansion, cell: Array, points: Points, height: Array, gradient: bool
    ) -> Array:
        x, quasi_periodic = points.z.real, self.quasi_periodic
        result = self.scene.illumination.field(cell, points, gradient, boxed=False)
        if len(quasi_periodic.wave):
            samples = expansion.samples(quasi_periodic.bloch.beta, quasi_periodic.states[:, :, None])[:, :, 0]
            values = expansion.rayleigh_lines.quasi_periodic(
                quasi_periodic.bloch, samples, expansion.edge, x, height, gradient
            )
            result[:, :, quasi_periodic.wave] += values * np.exp(
                1j * cell[:, None] * quasi_periodic.bloch.beta
            )
        return result + expansion.field(cell, x, height, gradient) if self.integral else result

    @cached_property
    def expansions(self) -> list[RayleighExpansion]:
        return self.background.expansions(self.integral, self.local)

    def far_field(self, degrees: Array, scheduler: Scheduler) -> tuple[Array, Array]:
        """Towards the angle φ, the row's cells add up to one cell problem, at β = kL cos φ."""
        phase = self.scene.phase
        pattern = self._pattern(degrees, Bloch.of_direction(phase, degrees), scheduler)
        grazing, moved = Bloch.rounded(phase, degrees)
        # A remote source's transform divides by zero there, which rounding must not hide.
        if len(self.scene.illumination.remote):
            moved = Bloch(moved.beta, moved.right + 1e-16, moved.left + 1e-16)
        change = self._pattern(degrees[grazing], moved, scheduler) - pattern[grazing]
        return pattern, np.abs(change).max(axis=0, initial=0)

    def _pattern(self, degrees: Array, bloch: Bloch, scheduler: Scheduler) -> Array:
        scene, background, integral = self.scene, self.background, self.integral
        pattern = np.zeros((len(degrees), self.waves), complex)
        if not integral or not len(degrees):
            return pattern

        def phases(part: slice, cells: Array) -> Array:
            return np.exp(-1j * bloch.beta[part, None] * cells)

        def forcing(part: slice) -> Array:
            mix = np.tensordot(phases(part, integral.cells), integral.mix, 1)
            own, remote = np.split(mix, [self.basis.shape[1]], axis=1)
            forcing = self.basis @ own
            forcing[:, : len(background.rows)] += background.remote_traces(bloch[part]) @ remote
            return forcing

        incoming = solve_cells(background.problem, bloch, forcing, scheduler)[
            :, : background.problem.interface
        ]
        sources = scene.illumination.sources[scene.illumination.sources.host < 0]
        for part in chunks(len(degrees), 2**22 / max(boundary.size for boundary in scene.boundaries)):
            pattern[part, sources.wave] = far_pattern(scene.k, sources.functionals, degrees[part]) * phases(
                part, sources.cell
            )
            radiated = [
                far_pattern(scene.k, boundary.sources, degrees[part]) for boundary in scene.boundaries
            ]
            pattern[part] += ((radiated[ROW] @ background.response)[:, None] @ incoming[part])[:, 0]
            for cell, density in self.defects.items():
                pattern[part] += (
                    radiated[int(scene.layout.kind(np.array(cell)))] @ density * phases(part, np.array(cell))
                )
        return pattern
