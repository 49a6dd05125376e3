"""The incident waves, sorted by the way in which they reach the cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import cosdg, sindg

from fmmbie.errors import InputError
from fmmbie.floquet.beam import Beam
from fmmbie.floquet.bloch import Bloch
from fmmbie.floquet.rayleigh_lines import DECAYED
from fmmbie.geometry.points import Points
from fmmbie.meshing.layout import Locator
from fmmbie.numerics.arrays import Array, chunks, groups
from fmmbie.potentials import kernels
from fmmbie.potentials.body import Body
from fmmbie.potentials.boundary import Boundary
from fmmbie.potentials.kernels import Functionals, probes
from fmmbie.problem.incident import GaussianBeam, GuidedWave, Incident, PlaneWave, PointSource


@dataclass(frozen=True)
class Sources:
    """Point sources, each relative to its `cell`.

    One inside a penetrable body has that body's number as its `host`, and the others -1. A `remote`
    one is outside the box of the cells, and reaches the row through its Rayleigh expansion.
    """

    wave: Array
    functionals: Functionals
    cell: Array
    host: Array
    remote: Array

    def __len__(self) -> int:
        return len(self.wave)

    def __getitem__(self, index: Array) -> "Sources":
        return Sources(
            self.wave[index], self.functionals[index], self.cell[index], self.host[index], self.remote[index]
        )

    @classmethod
    def place(cls, waves: Sequence[Incident], locator: Locator, band: tuple[float, float]) -> "Sources":
        """Sources between the heights `band` go in the box."""
        found = {i: wave for i, wave in enumerate(waves) if isinstance(wave, PointSource)}
        z = np.array([complex(*wave.position) for wave in found.values()], complex)
        cell, place = locator.locate(z)
        for number, kind, body, on in zip(
            found, locator.layout.kind(cell), place.body, place.on_boundary, strict=True
        ):
            host = locator.layout.contents[kind][body] if body >= 0 else None
            if on or (host and not host.obstacle.boundary.refraction):
                where = "on a boundary" if on else f"inside {host}, which is solid"
                raise InputError("source", f"{found[number].position} is {where}; move it into the open")
        functionals = source_functionals(list(found.values()), place.points)
        return cls(
            np.array(list(found), int), functionals, cell, place.body, (z.imag < band[0]) | (z.imag > band[1])
        )


def source_functionals(sources: Sequence[PointSource], points: Points) -> Functionals:
    """Each is a unit charge, or else its dipole."""
    moment = np.array([complex(*source.dipole or (0, 0)) for source in sources], complex)
    charge = np.array([source.dipole is None for source in sources], float)
    return Functionals(points, np.exp(1j * np.angle(moment)), charge, np.abs(moment))


@dataclass(frozen=True)
class Illumination:
    k: complex
    period: float
    near: int  # cells on either side that a source in the box reaches directly
    levels: tuple[float, float]  # the lowest and highest point of any obstacle
    waves: tuple[Incident, ...]
    sources: Sources

    @cached_property
    def planes(self) -> Array:
        return np.flatnonzero([isinstance(wave, PlaneWave) for wave in self.waves])

    @cached_property
    def guided(self) -> Array:
        return np.flatnonzero([isinstance(wave, GuidedWave) for wave in self.waves])

    @cached_property
    def beams(self) -> dict[int, Beam]:
        waves = {i: wave for i, wave in enumerate(self.waves) if isinstance(wave, GaussianBeam)}
        return {i: Beam.of(wave, self.k, self.period, row=self.near > 0) for i, wave in waves.items()}

    @cached_property
    def from_afar(self) -> tuple[Array, Array]:
        """The wave and cell of each remote source, then of each beam: the columns of `remote_traces`."""
        waves = [*self.remote.wave, *self.beams]
        cells = [*self.remote.cell, *(beam.cell for beam in self.beams.values())]
        return np.array(waves, int), np.array(cells, int)

    @cached_property
    def degrees(self) -> Array:
        return np.fmod([wave.angle_deg for wave in self.waves if isinstance(wave, PlaneWave)], 360)

    @cached_property
    def bloch(self) -> Bloch:
        return Bloch.of_direction(self.k * self.period, self.degrees)

    @cached_property
    def remote(self) -> Sources:
        return self.sources[self.sources.remote]

    @cached_property
    def boxed(self) -> Sources:
        """The sources that radiate into the outer medium from inside the box."""
        return self.sources[~self.sources.remote & (self.sources.host < 0)]

    @cached_property
    def sizes(self) -> Array:
        """The least size of each wave's field, against which its error is measured."""
        sizes, functionals = np.ones(len(self.waves)), self.sources.functionals
        sizes[self.sources.wave] = 0.1 * np.maximum(
            functionals.mono, functionals.di * max(abs(self.k), 2 * np.pi / self.period)
        )
        return sizes

    def plane_traces(self, tests: Functionals) -> Array:
        """(tests, plane waves), in cell 0."""
        return tests.plane_waves(self.k * cosdg(self.degrees), -self.k * sindg(self.degrees))

    def beam_traces(self, tests: Functionals, cells: Array) -> Array:
        """(cells, tests, beams)."""
        each = np.tile(np.arange(len(tests)), len(cells))
        traces = [beam.traces(tests[each], cells.repeat(len(tests))) for beam in self.beams.values()]
        return np.transpose(traces).reshape(len(cells), len(tests), len(self.beams))

    def beam_patterns(self, degrees: Array) -> Array:
        """(angles, waves): the beams' own far fields."""
        patterns = np.zeros((len(degrees), len(self.waves)), complex)
        for wave, beam in self.beams.items():
            patterns[:, wave] = beam.far_field(cosdg(degrees) + 1j * sindg(degrees))
        return patterns

    def source_traces(
        self, boundary: Boundary, rows: Array, cells: Array, remote: bool
    ) -> tuple[Array, Array, Array]:
        """What sources send straight to those rows in `cells`: the place, the wave, and (rows, pairs)."""
        sources, distance = self.sources, self.sources.cell - cells[:, None]
        reaches = np.where(sources.remote, remote, np.abs(distance) <= self.near * (sources.host < 0))
        place, source = np.nonzero(reaches)
        functionals = sources.functionals[source].shifted(distance[place, source] * self.period)
        traces = kernels.matrix(self.k, boundary.tests[rows], functionals)
        for host, pairs in groups(sources.host[source]):
            if host >= 0:
                body, own = boundary.bodies[host], np.flatnonzero(boundary.body_of[rows] == host)
                tests = body.sides[1].tests[rows[own] - boundary.first_unknown[host]]
                traces[:, pairs] = 0
                traces[np.ix_(own, pairs)] = body.material.source_strength * kernels.matrix(
                    body.sides[1].k, tests, functionals[pairs]
                )
        return place, sources.wave[source], traces

    def remote_traces(self, tests: Functionals, bloch: Bloch) -> Array:
        """(phases, tests, remote sources and beams): their traces' Floquet–Bloch transform, from cell 0.

        For a source it is Σ (i / 2Lγ) exp(iα(x - x₀) + iγ|y - y₀|) over the orders.
        """
        traces = np.empty((len(bloch), len(tests), len(self.from_afar[0])), complex)
        for side, edge, these, distance in self._remote_sides():
            most = int(np.hypot(abs(self.k), DECAYED / distance) * self.period / (2 * np.pi) + 1.5)
            along, across = bloch.orders(self.k * self.period, np.arange(-most, most + 1))
            kx, ky = along.ravel() / self.period, side * across.ravel() / self.period
            sent = self.remote.functionals[these].plane_waves(-kx, ky, edge).T.reshape(*along.shape, -1)
            read = tests.plane_waves(kx, -ky, edge).reshape(len(tests), *along.shape).swapaxes(0, 1)
            traces[:, :, these] = read @ (0.5j / across[:, :, None] * sent)
        for column, beam in enumerate(self.beams.values(), len(self.remote)):
            directions, amplitudes = beam.transform(bloch, beam.orders)
            read = tests.plane_waves(beam.k * directions.real.ravel(), beam.k * directions.imag.ravel())
            traces[:, :, column] = np.einsum("tpl,pl->pt", read.reshape(-1, *amplitudes.shape), amplitudes)
        return traces

    def rayleigh_traces(self, tests: Functionals) -> Array:
        """(tests, waves): plane and evanescent waves that span `remote_traces` at every phase."""
        columns, z = [np.empty((len(tests), 0))], tests.points.z
        size = np.hypot(np.ptp(z.real), np.ptp(z.imag))
        for side, edge, _, distance in self._remote_sides():
            # The path of Sommerfeld's integral: round the half circle, then out along both ends.
            angle = np.pi / 2 * (chebyshev.chebpts1(int(1.3 * abs(self.k) * size) + 32) + 1)
            decay = DECAYED / distance * (chebyshev.chebpts1(int(24 * size / distance) + 32) + 1) / 2
            beyond = np.hypot(self.k.real, decay)
            kx = np.concatenate([self.k.real * np.cos(angle), beyond, -beyond])
            ky = np.sqrt(self.k - kx + 0j) * np.sqrt(self.k + kx + 0j)
            waves = tests.plane_waves(kx, -side * ky, edge) * np.exp(-ky.imag * distance)
            columns.append(waves / np.linalg.norm(waves, axis=0).max())
        return np.hstack(columns)

    def field(self, cell: Array, points: Points, gradient: bool, boxed: bool) -> Array:
        """(1 or 3, points, waves): all that comes from afar, and if `boxed` the sources of near cells."""
        result = np.zeros((1 + 2 * gradient, len(points), len(self.waves)), complex)
        sources = self.sources[self.sources.remote | (boxed & (self.sources.host < 0))]
        for part in chunks(len(points), 2**16 / len(self.waves)):
            distance = sources.cell - cell[part, None]
            point, source = np.nonzero(sources.remote | (np.abs(distance) <= self.near))
            functionals = sources.functionals[source].shifted(distance[point, source] * self.period)
            for out, tests in zip(result[:, part], probes(points[part], gradient), strict=True):
                out[:, self.planes] = self.plane_traces(tests) * np.exp(
                    1j * cell[part, None] * self.bloch.beta
                )
                out[point, sources.wave[source]] = kernels.entries(self.k, tests[point], functionals)
                for wave, beam in self.beams.items():
                    out[:, wave] = beam.traces(tests, cell[part])
        return result

    def inner_field(self, body: Body, number: int, cell: Array, points: Points, gradient: bool) -> Array:
        """As `field`, for the sources inside body `number` of each point's cell."""
        result = np.zeros((1 + 2 * gradient, len(points), len(self.waves)), complex)
        sources = self.sources[self.sources.host == number]
        point, source = np.nonzero(sources.cell == cell[:, None])
        for out, tests in zip(result, probes(points[point], gradient), strict=True):
            values = kernels.entries(body.sides[1].k, tests, sources.functionals[source])
            out[point, sources.wave[source]] = body.material.source_strength * values
        return result

    def _remote_sides(self) -> list[tuple[int, complex, Array, float]]:
        """For remote sources above (1) and below (-1): the obstacles' edge, which they are, how near."""
        y, expansions = self.remote.functionals.points.z.imag, []
        for side, level in zip((-1, 1), self.levels, strict=True):
            these = np.flatnonzero(side * (y - level) > 0)
            if len(these):
                expansions.append((side, 1j * level, these, np.abs(y[these] - level).min()))
        return expansions
