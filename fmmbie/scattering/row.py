"""The field of a row with defects: solved through the TBC, and reached anywhere by leap and pullback."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fmmbie.arrays import Array, chunks, groups
from fmmbie.floquet.bloch import Bloch
from fmmbie.floquet.green import Convolution, Packet, compress, solve_cells
from fmmbie.floquet.ports import Ports
from fmmbie.floquet.rayleigh import Sky
from fmmbie.geometry.points import Points
from fmmbie.potentials import kernels
from fmmbie.potentials.kernels import Poles, probes
from fmmbie.scattering.background import Background, Local, Mode, Transform, guided_state, on_edges
from fmmbie.scattering.cell import Cells, Gmres
from fmmbie.scattering.field import Field
from fmmbie.scattering.incident import GuidedWave
from fmmbie.scattering.layout import ROW, VACANT
from fmmbie.scattering.lone import far_pattern
from fmmbie.scattering.scene import Scene
from fmmbie.scattering.tbc import TransparentBoundary
from fmmbie.work import Work

INSIDE_THE_BOX = 3  # a guided wave among the obstacles, against its size on the box's edges


@dataclass(frozen=True)
class Steady:
    """The quasi-periodic parts: wave `wave[i]` has the state `states[i] exp(iβj)` in cell j."""

    wave: Array
    bloch: Bloch
    states: Array

    def leap(self, cells: Array, waves: int) -> Array:
        states = np.zeros((len(cells), self.states.shape[1], waves), complex)
        states[:, :, self.wave] = self.states.T * np.exp(1j * cells[:, None, None] * self.bloch.beta)
        return states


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
    steady: Steady
    packet: Packet | None  # all the rest, if there are sources or defects
    basis: Array  # the packet's first forcings; the others are the remote sources'
    defects: dict[int, Array]  # the density (unknowns, waves) in each defect cell that has obstacles
    local: Local
    modes: list[tuple[Mode, Mode]]
    sensitivity: Sensitivity

    @classmethod
    def solve(cls, scene: Scene, nodes: int | None, gmres: Gmres, work: Work) -> "RowField":
        light, count = scene.illumination, len(scene.illumination.waves)
        cells, background = row_cells(scene, gmres, work)
        problem = background.problem
        with work.stage("plane waves"):
            states, gains, floors = background.plane_waves(work)
        gain, grazing = np.ones(count), np.zeros(count)
        gain[light.planes], grazing[light.planes] = gains, floors
        steady = Steady(light.planes, light.bloch, states)
        if len(light.planes) == count and not len(scene.layout.cells):
            return cls(
                scene,
                background,
                steady,
                None,
                np.zeros((0, 0)),
                {},
                Local.none(),
                [],
                Sensitivity(0, gain, grazing, 0 * gain),
            )

        with work.stage("ifb rule"):
            transform = background.transform(nodes, work)
            rule, steady = transform.rule, _with_guided(steady, scene, transform)
            remote, parent = background.remote_packet(rule, work) if len(light.remote) else (None, rule.arc)
        tbc = TransparentBoundary(scene, cells, background.ports)
        defects: dict[int, Array] = {}
        if len(scene.layout.cells):
            with work.stage("background green"):
                green = Convolution.accumulate(problem, rule, tbc.active, work)
            with work.stage("tbc"):
                arriving = steady.leap(tbc.active, count)
                if remote:
                    arriving += remote.leap(tbc.active)
                forcing, defects, trapping = tbc.solve(green, arriving, gmres)
                gain = np.maximum(gain, trapping)
        else:
            forcing = tbc.source_forcing()

        with work.stage("leap"):
            basis, mix = compress(forcing)
            packet = Packet(
                rule, solve_cells(problem, rule.bloch, lambda _: basis, work, rule.order), tbc.active, mix
            )
            if remote:
                packet = packet.on(remote.rule, parent) + remote
            local = _local(scene, defects, work)
        problem.forget()
        sensitivity = Sensitivity(
            transform.error, gain, grazing, drift(background, transform, steady, packet, count)
        )
        return cls(
            scene,
            background,
            steady,
            packet if len(packet.cells) else None,
            basis,
            defects,
            local,
            transform.modes,
            sensitivity,
        )

    def leap(self, cells: Array) -> Array:
        """(cells, size, waves): the background's state in any cells."""
        states = self.steady.leap(cells, self.waves)
        return states + self.packet.leap(cells) if self.packet else states

    def densities(self, kind: int, cells: Array) -> Array:
        if kind != ROW:
            return np.stack([self.defects[cell] for cell in cells.tolist()], axis=1)
        incoming = self.leap(cells)[:, : self.background.problem.interface]
        return np.tensordot(self.background.response, incoming, (1, 1))

    def outer(self, cell: Array, points: Points, gradient: bool, inside: bool = False) -> Array:
        result = np.empty((1 + 2 * gradient, len(cell), self.waves), complex)
        beyond = (points.z.imag - self.scene.horizon.levels[:, None]) * [[1], [-1]]
        for edge, these in groups(np.select(beyond > 0, [0, 1], -1)):
            if edge < 0:
                result[:, these] = self.pullback(cell[these], points[these], gradient, inside)
            else:
                result[:, these] = self._rayleigh(
                    self.skies[edge], cell[these], points[these], beyond[edge, these], gradient
                )
        return result

    def far_cells(self, cells: Array, gradient: bool) -> Callable[[Array, Points], Array]:
        ports, values = self.background.ports, self.leap(cells)[:, self.background.problem.interface :]
        return lambda which, points: np.array(
            [ports.field(tests, values, which) for tests in probes(points, gradient)]
        )

    def _rayleigh(self, sky: Sky, cell: Array, points: Points, height: Array, gradient: bool) -> Array:
        result, x, steady = (
            self.scene.illumination.field(cell, points, gradient, boxed=False),
            points.z.real,
            self.steady,
        )
        if len(steady.wave):
            samples = sky.samples(steady.bloch.beta, steady.states[:, :, None])[:, :, 0]
            values = sky.horizon.quasi_periodic(steady.bloch, samples, sky.edge, x, height, gradient)
            result[:, :, steady.wave] += values * np.exp(1j * cell[:, None] * steady.bloch.beta)
        return result + sky.field(cell, x, height, gradient) if self.packet else result

    @cached_property
    def skies(self) -> list[Sky]:
        """Above and below."""
        return self.background.skies(self.packet, self.local)

    def far_field(self, degrees: Array, work: Work) -> tuple[Array, Array]:
        """Towards the angle φ, the row's cells add up to one cell problem, at β = kL cos φ."""
        phase = self.scene.phase
        pattern = self._pattern(degrees, Bloch.of_direction(phase, degrees), work)
        grazing, moved = Bloch.rounded(phase, degrees)
        if len(
            self.scene.illumination.remote
        ):  # its transform divides by zero there, which rounding must not hide
            moved = Bloch(moved.beta, moved.right + 1e-16, moved.left + 1e-16)
        change = self._pattern(degrees[grazing], moved, work) - pattern[grazing]
        return pattern, np.abs(change).max(axis=0, initial=0)

    def _pattern(self, degrees: Array, bloch: Bloch, work: Work) -> Array:
        scene, background, packet = self.scene, self.background, self.packet
        pattern = np.zeros((len(degrees), self.waves), complex)
        if not packet or not len(degrees):
            return pattern

        def phases(part: slice, cells: Array) -> Array:
            return np.exp(-1j * bloch.beta[part, None] * cells)

        def forcing(part: slice) -> Array:
            mix = np.tensordot(phases(part, packet.cells), packet.mix, 1)
            own, remote = np.split(mix, [self.basis.shape[1]], axis=1)
            forcing = self.basis @ own
            forcing[:, : len(background.rows)] += background.remote_traces(bloch[part]) @ remote
            return forcing

        incoming = solve_cells(background.problem, bloch, forcing, work)[:, : background.problem.interface]
        sources = scene.illumination.sources[scene.illumination.sources.host < 0]
        for part in chunks(len(degrees), 2**22 / max(boundary.size for boundary in scene.boundaries)):
            pattern[part, sources.wave] = far_pattern(scene.k, sources.poles, degrees[part]) * phases(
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


def drift(
    background: Background, transform: Transform, steady: Steady, packet: Packet | None, waves: int
) -> Array:
    """For each wave, the size of its guided parts times the uncertainty of their β."""
    total = np.zeros(waves)
    for beta, doubt in transform.poles.items():
        states = packet.residue(beta) if packet else np.zeros((background.problem.size, waves), complex)
        for wave, own, state in zip(steady.wave, steady.bloch.beta, steady.states, strict=True):
            states[:, wave] += state * (own == beta)
        total += doubt * INSIDE_THE_BOX * background.size(np.array([beta]), states[None])[0]
    return total


def row_cells(scene: Scene, gmres: Gmres, work: Work) -> tuple[Cells, Background]:
    """Everything that does not depend on the Bloch phase."""
    with work.stage("interface"):
        ports = Ports.build(scene.k, scene.box, scene.accuracy.algebra, work)
    cells = Cells.solve(scene, ports, gmres, work)
    with work.stage("interface"):
        return cells, Background.of(scene, cells, ports, work)


def _local(scene: Scene, defects: dict[int, Array], work: Work) -> Local:
    layout, points, sources = scene.layout, scene.horizon.points, scene.illumination.boxed
    shifts = np.arange(-scene.illumination.near, scene.illumination.near + 1)
    cells = np.unique(np.concatenate([layout.cells[layout.kinds != VACANT], sources.cell])[:, None] + shifts)
    values = np.zeros((2, len(cells), points.shape[1], len(scene.illumination.waves)), complex)
    for kind, these in groups(layout.kinds):
        if kind != VACANT:
            density = np.hstack([defects[cell] for cell in layout.cells[these].tolist()])
            for m, part in zip(
                shifts, on_edges(scene, scene.boundaries[kind], density, work).swapaxes(0, 1), strict=True
            ):
                values[:, np.searchsorted(cells, layout.cells[these] - m)] += part.reshape(
                    *points.shape, len(these), -1
                ).swapaxes(1, 2)
    for m in shifts:
        part = kernels.matrix(
            scene.k, Poles.plain(Points.at(points.ravel())), sources.poles.shifted(m * layout.period)
        )
        values[:, np.searchsorted(cells, sources.cell - m), :, sources.wave] += part.T.reshape(
            -1, *points.shape
        )
    return Local(cells, values)


def _with_guided(steady: Steady, scene: Scene, transform: Transform) -> Steady:
    light = scene.illumination
    modes = [guided_state(wave, transform) for wave in light.waves if isinstance(wave, GuidedWave)]
    guided = Bloch.at(scene.phase, np.array([mode.beta for mode in modes]))
    bloch = Bloch(
        *(
            np.concatenate([getattr(steady.bloch, name), getattr(guided, name)])
            for name in ("beta", "right", "left")
        )
    )
    return Steady(
        np.concatenate([steady.wave, light.guided]),
        bloch,
        np.vstack([steady.states, *(mode.state for mode in modes)]),
    )
