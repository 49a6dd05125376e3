"""The row without its defects: its cell problem, and its answer to waves that come from afar."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fmmbie.floquet.bloch import Bloch
from fmmbie.floquet.integral import BlochIntegral
from fmmbie.floquet.lattice import Lattice
from fmmbie.floquet.ports import Ports
from fmmbie.floquet.problem import CellProblem
from fmmbie.floquet.rayleigh import RayleighExpansion
from fmmbie.floquet.resolve import resolving
from fmmbie.floquet.rule import Rule
from fmmbie.floquet.solves import solve_between, solve_cells
from fmmbie.geometry.points import Points
from fmmbie.meshing.layout import ROW
from fmmbie.meshing.scene import Scene
from fmmbie.numerics.arrays import Array, random_phases
from fmmbie.potentials.kernels import Functionals
from fmmbie.runtime import memory
from fmmbie.runtime.checkpoint import digest
from fmmbie.runtime.scheduler import Scheduler
from fmmbie.solver.cell import Cells
from fmmbie.solver.rayleigh_samples import LocalSamples, on_edges

PROBES = 2  # random forcings that stand for all of W; one alone can be nearly blind to a pole


@dataclass(frozen=True)
class QuasiPeriodic:
    """The quasi-periodic parts: wave `wave[i]` has the state `states[i] exp(iβj)` in cell j."""

    wave: Array
    bloch: Bloch
    states: Array

    def __add__(self, other: "QuasiPeriodic") -> "QuasiPeriodic":
        return QuasiPeriodic(
            np.append(self.wave, other.wave), self.bloch + other.bloch, np.vstack([self.states, other.states])
        )

    def leap(self, cells: Array, waves: int) -> Array:
        states = np.zeros((len(cells), self.states.shape[1], waves), complex)
        states[:, :, self.wave] = self.states.T * np.exp(1j * cells[:, None, None] * self.bloch.beta)
        return states


@dataclass(frozen=True)
class Background:
    scene: Scene
    rows: Array  # the interface's
    response: Array  # X
    problem: CellProblem
    near: Array  # what X gives on the box's edges from each near cell: (edges, cells, samples, interface)

    @classmethod
    def of(cls, scene: Scene, cells: Cells, scheduler: Scheduler) -> "Background":
        cell, ports = cells.cells[ROW], cells.ports
        with scheduler.stage("interface"):
            maps = [cells.couplings[ROW, ROW, m] for m in scene.shifts.tolist() if m]
            maps.append(ports.emit(cell.boundary.sources[cell.columns]))
            *neighbours, outward = scheduler.map(lambda matrix: matrix @ cell.scattering, maps)
            inward = ports.receive(cell.boundary.tests[cell.rows])
            label = digest(cell.label, ports.points, scene.accuracy.algebra)
            problem = CellProblem(Lattice.of(ports, scheduler), np.array(neighbours), outward, inward, label)
            return cls(
                scene,
                cell.rows,
                cell.response,
                problem,
                on_edges(scene, cell.boundary, cell.response, scheduler),
            )

    @property
    def ports(self) -> Ports:
        return self.problem.lattice.ports

    @cached_property
    def tests(self) -> Functionals:
        return self.scene.boundaries[ROW].tests[self.rows]

    @cached_property
    def probes(self) -> Array:
        return random_phases(self.problem.size, PROBES)

    def plane_waves(self, scheduler: Scheduler) -> tuple[QuasiPeriodic, Array, Array]:
        """Their states; and for every wave its amplification, and what rounding the wavenumber does to it."""
        light, problem = self.scene.illumination, self.problem
        gain, floor = np.ones(len(light.waves)), np.zeros(len(light.waves))
        forcing = np.zeros((len(light.planes), problem.size, 2), complex)
        if not len(forcing):
            return QuasiPeriodic(light.planes, light.bloch, forcing[:, :, 0]), gain, floor
        forcing[:, : problem.interface, 0], forcing[:, :, 1] = (
            light.plane_traces(self.tests).T,
            self.probes[:, 0],
        )
        states = solve_cells(problem, light.bloch, lambda part: forcing[part], scheduler)
        gain[light.planes] = np.linalg.norm(states[:, :, 1], axis=1) / np.sqrt(problem.size)
        grazing, moved = Bloch.rounded(self.scene.phase, light.degrees)
        if len(grazing):
            change = (
                solve_cells(problem, moved, lambda part: forcing[grazing[part]], scheduler) - states[grazing]
            )
            floor[light.planes[grazing]] = self.size(moved.beta, change)[:, 0]
        return QuasiPeriodic(light.planes, light.bloch, states[:, :, 0]), gain, floor

    def remote_traces(self, bloch: Bloch) -> Array:
        """(phases, interface, remote sources)."""
        return self.scene.illumination.remote_traces(self.tests, bloch)

    def remote_integral(self, coarse: Rule, scheduler: Scheduler) -> BlochIntegral:
        """The row's answer to the remote sources, on a finer rule that follows their phases."""
        scene, light, size = self.scene, self.scene.illumination, self.problem.size
        sources, waves = light.remote, len(light.waves)
        height = np.abs(sources.functionals.points.z.imag[:, None] - light.levels).max() / light.period
        fine = resolving(coarse, height, light.near + 1, scene.accuracy.algebra, over_root=True)
        columns = len(sources) + min(size, 4 * waves * (1 + len(scene.layout.cells)))
        memory.require(64 * len(fine) * size * columns, "source", "sources so far from the row")
        mix = np.eye(len(sources))[:, :, None] * (sources.wave[:, None] == np.arange(waves))
        return BlochIntegral(
            fine, solve_between(self.problem, coarse, fine, self.remote_traces, scheduler), sources.cell, mix
        )

    def expansions(
        self, integral: BlochIntegral | None = None, local: LocalSamples | None = None
    ) -> list[RayleighExpansion]:
        """Above and below."""
        own, rayleigh_lines = local or LocalSamples.none(), self.scene.rayleigh_lines
        return [
            RayleighExpansion(
                rayleigh_lines, e, self.near[e], self._far[e], integral, own.cells, own.values[e]
            )
            for e in (0, 1)
        ]

    def size(self, beta: Array, states: Array) -> Array:
        """(phases, columns): the largest value on the box's edges of states (phases, size, columns)."""
        return np.max(
            [np.abs(expansion.samples(beta, states)).max(axis=1) for expansion in self.expansions()], axis=0
        )

    @cached_property
    def _far(self) -> list[Array]:
        return [
            self.ports.receive(Functionals.plain(Points.at(points)))
            for points in self.scene.rayleigh_lines.points
        ]
