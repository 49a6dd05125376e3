"""The row without its defects: its cell problem, its IFB rule, its modes and its steady waves."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fmmbie import memory
from fmmbie.arrays import EPSILON, Array, chunks
from fmmbie.checkpoint import digest
from fmmbie.errors import InputError, SingularError
from fmmbie.floquet.adapt import Adapted, adapt, measure
from fmmbie.floquet.bloch import Bloch
from fmmbie.floquet.green import Packet, solve_between, solve_cells
from fmmbie.floquet.lattice import Lattice
from fmmbie.floquet.ports import Ports
from fmmbie.floquet.problem import CellProblem
from fmmbie.floquet.rayleigh import Sky, resolving
from fmmbie.floquet.rule import Rule
from fmmbie.geometry.points import Points
from fmmbie.potentials.boundary import Boundary
from fmmbie.potentials.evaluation import Sheet
from fmmbie.potentials.kernels import Poles
from fmmbie.scattering.cell import Cells
from fmmbie.scattering.incident import GuidedWave
from fmmbie.scattering.layout import ROW
from fmmbie.scattering.scene import Scene
from fmmbie.work import Work

PROBES = 2  # random forcings that stand for all of W; one alone can be nearly blind to a pole
NEAR_AXIS = 1e-7  # a pole this near the real β axis takes its side from its power, and not from rounding
ON_AXIS = 100  # times the accuracy of the algebra: a pole this near the axis is on it
NO_DIGITS = 1e-4  # where a resonance magnifies rounding to this, rounding k itself leaves no digit


@dataclass(frozen=True)
class Mode:
    """A guided wave of unit power: its β, and its state in cell 0."""

    beta: float
    state: Array


@dataclass(frozen=True)
class Local:
    """What defects and sources add on the box's edges in near cells: (edges, cells, samples, waves)."""

    cells: Array
    values: Array

    @classmethod
    def none(cls) -> "Local":
        return cls(np.zeros(0, int), np.zeros((2, 0, 0, 0), complex))


@dataclass(frozen=True)
class Transform:
    """The IFB rule with what was learnt in adapting it."""

    rule: Rule
    error: float  # relative to the size of W₀
    modes: list[tuple[Mode, Mode]]  # each going right, and going left
    poles: dict[float, float]  # the β of those on or very near the axis, and how uncertain each is


@dataclass(frozen=True)
class Background:
    scene: Scene
    rows: Array  # the interface's
    response: Array  # X
    problem: CellProblem
    near: Array  # what X gives on the box's edges from each near cell: (edges, cells, samples, interface)

    @classmethod
    def of(cls, scene: Scene, cells: Cells, ports: Ports, work: Work) -> "Background":
        cell, near = cells.cells[ROW], scene.illumination.near
        tasks = [
            *(
                lambda m=m: cells.couplings[ROW, ROW, m] @ cell.scattering
                for m in np.r_[-near:0, 1 : near + 1].tolist()
            ),
            lambda: ports.emit(cell.boundary.sources[cell.columns]) @ cell.scattering,
            lambda: ports.receive(cell.boundary.tests[cell.rows]),
        ]
        *neighbours, outward, inward = work.map(lambda task: task(), tasks)
        label = digest(cell.label, ports.points, scene.accuracy.algebra)
        problem = CellProblem(Lattice.of(ports, work), np.array(neighbours), outward, inward, label)
        edges = on_edges(scene, cell.boundary, cell.response, work)
        return cls(scene, cell.rows, cell.response, problem, edges)

    @property
    def ports(self) -> Ports:
        return self.problem.lattice.ports

    def skies(self, packet: Packet | None = None, local: Local | None = None) -> list[Sky]:
        own, horizon = local or Local.none(), self.scene.horizon
        return [
            Sky(horizon, edge, self.near[edge], self._far[edge], packet, own.cells, own.values[edge])
            for edge in (0, 1)
        ]

    @cached_property
    def _far(self) -> list[Array]:
        return [self.ports.receive(Poles.plain(Points.at(points))) for points in self.scene.horizon.points]

    def remote_traces(self, bloch: Bloch) -> Array:
        """(phases, interface, remote sources)."""
        return self.scene.illumination.remote_traces(self.scene.boundaries[ROW].tests[self.rows], bloch)

    def remote_packet(self, coarse: Rule, work: Work) -> tuple[Packet, Array]:
        """The row's answer to the remote sources, on a rule for their phases, and its panels' parents."""
        scene, light = self.scene, self.scene.illumination
        height = np.abs(light.remote.poles.points.z.imag[:, None] - light.levels).max() / light.period
        fine, parent = resolving(coarse, height, scene.box.near + 1, scene.accuracy.algebra, over_root=True)
        columns = len(light.remote) + min(
            self.problem.size, 4 * len(light.waves) * (1 + len(scene.layout.cells))
        )
        memory.require(64 * len(fine) * self.problem.size * columns, "source", "sources so far from the row")
        responses = solve_between(self.problem, coarse, fine, parent, self.remote_traces, work)
        mix = np.eye(len(light.remote))[:, :, None] * (
            light.remote.wave[:, None] == np.arange(len(light.waves))
        )
        return Packet(fine, responses, light.remote.cell, mix), parent

    def probes(self) -> Array:
        return np.exp(2j * np.pi * np.random.default_rng(0).random((self.problem.size, PROBES)))

    def transform(self, nodes: int | None, work: Work) -> Transform:
        """Adapt the IFB rule, or fix it at that many `nodes`, and put each pole on its physical side."""
        scene, probes = self.scene, self.probes()
        # A remote source's expansion divides by γ, which magnifies the error near the branch points.
        accuracy = scene.accuracy.rule / (10 if len(scene.illumination.remote) else 1)
        start = Rule.uniform(scene.phase, nodes, accuracy)

        def sample(bloch: Bloch) -> Array:
            return solve_cells(self.problem, bloch, lambda _: probes, work, start.order)

        found = measure(start, sample) if nodes else adapt(start, sample, accuracy, work.team.size)
        rule, modes, poles = self._orient(found)
        home = np.tensordot(rule.weights(np.zeros(1))[0], found.values, 1)
        error = found.errors.sum() / max(1.0, float(np.linalg.norm(home) / np.linalg.norm(probes)))
        if not nodes and error > max(NO_DIGITS, 1e3 * accuracy):
            raise singular(scene.k)
        return Transform(rule, error, modes, poles)

    def plane_waves(self, work: Work) -> tuple[Array, Array, Array]:
        """For each plane wave: its state, its amplification, and what rounding the wavenumber does to it."""
        light, problem = self.scene.illumination, self.problem
        if not len(light.planes):
            return np.zeros((0, problem.size), complex), np.zeros(0), np.zeros(0)
        forcing = np.zeros((len(light.planes), problem.size, 2), complex)
        forcing[:, : problem.interface, 0] = light.plane_traces(self.scene.boundaries[ROW].tests[self.rows]).T
        forcing[:, :, 1] = self.probes()[:, 0]
        states = solve_cells(problem, light.bloch, lambda part: forcing[part], work)
        gain = np.linalg.norm(states[:, :, 1], axis=1) / np.sqrt(problem.size)
        floor, (grazing, moved) = np.zeros(len(states)), Bloch.rounded(self.scene.phase, light.degrees)
        if len(grazing):
            change = (
                solve_cells(problem, moved, lambda part: forcing[grazing[part], :, :1], work)
                - states[grazing, :, :1]
            )
            floor[grazing] = self.size(moved.beta, change)[:, 0]
        return states[:, :, 0], gain, floor

    def size(self, beta: Array, states: Array) -> Array:
        """(phases, columns): the largest value on the box's edges of states (phases, size, columns)."""
        return np.max([np.abs(sky.samples(beta, states)).max(axis=1) for sky in self.skies()], axis=0)

    def power(self, bloch: Bloch, state: Array) -> float:
        """What a mode carries to the right: -½ σ* (∂G/∂β) σ, for its sources σ and the lattice sum G."""
        scene, boundary, ports = self.scene, self.scene.boundaries[ROW], self.ports
        density = self.response @ state[: self.problem.interface]
        sources = boundary.sources
        tests = Poles(
            sources.points, sources.normal, np.conj(sources.mono * density), np.conj(sources.di * density)
        )
        form = 0j
        for m in self.problem.shifts:
            targets = tests.points.shifted(-m * scene.layout.period)
            sheet = Sheet.outer(boundary, density[:, None, None], targets)
            value, dx, dy = sheet.field(targets, np.zeros(len(targets), int), True, scene.accuracy.algebra)[
                :, :, 0
            ]
            read = tests.mono @ value + tests.di @ (tests.normal.real * dx + tests.normal.imag * dy)
            form += 1j * m * np.exp(1j * bloch.beta[0] * m) * read
        sent = (self.problem.outward @ state[: self.problem.interface]).reshape(2, -1)
        read = ports.receive(tests).sum(axis=0).reshape(2, -1)
        slopes, weights = self.problem.lattice.sums(
            np.concatenate([bloch.right, bloch.left]), derivative=True
        )
        grazing = self.problem.lattice.grazing
        far = np.einsum("si,sij,sj->s", read, slopes, sent) + weights * (read @ grazing) * (sent @ grazing)
        return -float((form - far[0] + far[1]).real) / 2

    def _orient(self, found: Adapted) -> tuple[Rule, list[tuple[Mode, Mode]], dict[float, float]]:
        """Vanishing loss puts a real pole above the axis if its mode carries power to the right."""
        rule, scene = found.rule, self.scene
        pole, heading, doubts = rule.pole.copy(), np.zeros(len(rule.arc)), {}
        values = found.values.reshape(len(rule.arc), rule.order, *found.values.shape[1:])
        modes: dict[bool, list[Mode]] = {True: [], False: []}
        for panel in np.flatnonzero(~np.isnan(pole)).tolist():
            off_axis = rule.bloch_at(np.array([panel]), pole[[panel]]).beta.imag[0]
            heading[panel] = np.sign(off_axis)
            if abs(off_axis) > max(NEAR_AXIS, ON_AXIS * scene.accuracy.algebra):
                continue
            bloch = rule.bloch_at(np.array([panel]), pole[[panel]].real)
            residues = np.tensordot(rule.residue(panel), values[panel], 1)
            state = residues[:, np.linalg.norm(residues, axis=0).argmax()]
            power = self.power(bloch, state)
            beta, heading[panel] = float(bloch.beta[0]), np.sign(power)
            doubts[beta] = max(4 * EPSILON, found.errors[panel] / np.linalg.norm(state) / 3)
            # A mode may also lie among the radiating waves, if symmetry keeps it from them.
            bound = abs(beta) > scene.phase.real or abs(off_axis) < ON_AXIS * scene.accuracy.algebra
            if (bound and scene.lossless) or off_axis * power < 0:
                pole[panel], doubts[beta] = pole[panel].real, max(doubts[beta], abs(off_axis))
                modes[power > 0].append(Mode(beta, self._phased(bloch, state) / np.sqrt(abs(power))))
        right, left = (sorted(modes[way], key=lambda mode: abs(mode.beta)) for way in (True, False))
        # Reciprocity pairs them. A lone one is too weakly excited to matter, and so to be normalised.
        pairs = [(a, b) for a in right for b in left if abs(a.beta + b.beta) < 1e-7 * (np.pi - abs(a.beta))]
        return replace(rule, pole=pole, heading=heading), pairs if scene.lossless else [], doubts

    def _phased(self, bloch: Bloch, state: Array) -> Array:
        """Turn a mode so that the first of its strong orders is positive, above the row if it can be."""
        horizon = self.scene.horizon
        orders = horizon.orders(0)
        orders = orders[np.argsort(np.abs(bloch.beta[0] + 2 * np.pi * orders), kind="stable")]
        samples = [sky.samples(bloch.beta, state[None, :, None]) for sky in self.skies()]
        amplitudes = np.hstack([horizon.amplitudes(bloch.beta, part, orders)[0] for part in samples]).ravel()
        return state * np.exp(
            -1j * np.angle(amplitudes[np.argmax(np.abs(amplitudes) > 0.3 * np.abs(amplitudes).max())])
        )


def singular(k: complex) -> SingularError:
    where = "at a band edge of the row, or at a state that the row or a defect binds"
    return SingularError(
        f"wavenumber {k.real:.15g} is {where}, so there is no unique answer; move it a little, or add loss"
    )


def guided_state(wave: GuidedWave, transform: Transform) -> Mode:
    if wave.mode >= len(transform.modes):
        count = len(transform.modes)
        have = (
            f"{count} guided mode{'s' * (count > 1)}, numbered from 0" if count else "no lossless guided mode"
        )
        raise InputError(
            "mode", f"is {wave.mode}, but at this wavenumber the row has {have}; see `fmmbie modes`"
        )
    return transform.modes[wave.mode][wave.direction == "left"]


def on_edges(scene: Scene, boundary: Boundary, density: Array, work: Work) -> Array:
    """(edges, shifts, samples, columns): a density's field on the box's edges, from each near cell."""
    near = scene.illumination.near
    z = scene.horizon.points[:, None] - np.arange(-near, near + 1)[:, None] * scene.layout.period
    targets = Points.at(z.ravel())
    sheet = Sheet.outer(boundary, density[:, None], targets)

    def field(part: slice) -> Array:
        return sheet.field(targets[part], np.zeros(z.size, int)[part], False, scene.accuracy.algebra)[0]

    return np.concatenate(work.map(field, list(chunks(z.size, max(64, 2**19 / boundary.size))))).reshape(
        *z.shape, -1
    )
