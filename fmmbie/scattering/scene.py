"""A checked problem with its meshes: everything that is settled before any matrix is formed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fmmbie import checks, limits
from fmmbie.arrays import Array
from fmmbie.checkpoint import digest
from fmmbie.errors import InputError
from fmmbie.floquet.ports import LEAST_GAP, Box
from fmmbie.floquet.rayleigh import Horizon
from fmmbie.geometry.points import Points
from fmmbie.geometry.shapes import signed_area
from fmmbie.potentials.body import CornerStore
from fmmbie.potentials.boundary import Boundary
from fmmbie.potentials.kernels import Poles
from fmmbie.scattering.illumination import Illumination, Sources
from fmmbie.scattering.incident import GuidedWave, Incident, PlaneWave, PointSource
from fmmbie.scattering.layout import ROW, Atlas, Layout, Placed
from fmmbie.scattering.mesh import Mesh, Surroundings
from fmmbie.scattering.settings import Accuracy, Settings
from fmmbie.scattering.structure import FARTHEST_CELL, Structure

DIFFERENTIATED = 10  # a gradient near a boundary differentiates any unknown that is a value


@dataclass(frozen=True)
class Scene:
    structure: Structure
    layout: Layout
    illumination: Illumination
    accuracy: Accuracy
    meshes: list[Mesh]  # by kind of cell
    box: Box  # without a row it only bounds the obstacles
    margin: float  # between the box's top and bottom and all that is in it

    @classmethod
    def prepare(
        cls,
        structure: Structure,
        waves: Sequence[Incident],
        k: complex,
        settings: Settings,
        guides: bool = False,
    ) -> "Scene":
        """Check the problem and mesh it. `guides` says that the row is known to guide a wave.

        A guided wave multiplies the error of its Bloch phase by the cells that it crosses, so a row
        that may have one is solved to rounding whatever the tolerance.
        """
        _check(structure, waves, k)
        layout, period = Layout.of(structure), structure.period
        tolerance, radians = settings.tolerance, _radians(layout, k)
        if not all(
            all(placed.obstacle.boundary.fluxes) for contents in layout.contents for placed in contents
        ):
            tolerance /= DIFFERENTIATED
        accuracy = Accuracy.of(tolerance, radians)
        # From kL = π on some order radiates at every β, and a guided wave is rare.
        if guides or (
            abs(k) * period < np.pi and any(obstacle.boundary.binds_waves for obstacle in structure.row)
        ):
            # Where modes are asked for by number, the rule must not pass over a faint one.
            counted = not waves or any(isinstance(wave, GuidedWave) for wave in waves)
            finest = Accuracy.of(0, radians)
            accuracy = finest if counted else replace(finest, rule=accuracy.rule)
        # Far cells are reached by the plain rule alone.
        longest = LEAST_GAP * period / 2 if layout.periodic else np.inf
        meshes = [Mesh.alone(own, k, accuracy.mesh, longest, settings.least_nodes) for own in layout.contents]
        atlas = Atlas(layout, [mesh.outline for mesh in meshes])
        z = atlas.bounds.ravel() if meshes else np.zeros(1)
        levels = float(z.imag.min()), float(z.imag.max())
        # At high frequency a tall box is dearer than a Rayleigh expansion of the source.
        room = period * float(np.clip(30 / (abs(k) * period), 0.25, 1)) if layout.periodic else np.inf
        places = np.array(
            [complex(*wave.position) for wave in waves if isinstance(wave, PointSource)], complex
        )
        check_range("source", places, structure, k, limits.FARTHEST_SOURCE)
        sources = Sources.place(waves, atlas, (levels[0] - room, levels[1] + room))

        margin = period * float(np.clip(8 / (abs(k) * period), 1 / 16, 1 / 4))
        y = np.concatenate([levels, sources.poles.points.z.imag[~sources.remote]])
        low = complex(min(z.real.min(), -period / 2), y.min() - margin)
        high = complex(max(z.real.max(), period / 2), y.max() + margin)
        box = Box((low + high) / 2, (high - low) / 2, period)
        illumination = Illumination(
            k, period, box.near if layout.periodic else 0, levels, tuple(waves), sources
        )
        return cls(structure, layout, illumination, accuracy, meshes, box, margin).resolved(meshes)

    def resolved(self, meshes: list[Mesh]) -> "Scene":
        """This scene with `meshes`, refined for what stands near them."""
        period, finer = self.layout.period, []
        for kind, mesh in enumerate(meshes):
            neighbours = [(self.meshes[other], m) for own, other, m in self.meetings if own == kind]
            surroundings = Surroundings(self.meshes[kind], neighbours, period, self.sources_near(kind))
            finer.append(surroundings.resolve(mesh, self.accuracy.mesh))
        return replace(self, meshes=finer)

    @property
    def k(self) -> complex:
        return self.illumination.k

    @property
    def phase(self) -> complex:
        return self.k * self.layout.period

    @property
    def lossless(self) -> bool:
        """Whether the row, without its defects, conserves energy."""
        return not self.k.imag and all(obstacle.boundary.lossless for obstacle in self.structure.row)

    @property
    def unknowns(self) -> int:
        return sum(mesh.unknowns for mesh in self.meshes)

    @cached_property
    def meetings(self) -> list[tuple[int, int, int]]:
        return self.layout.meetings(self.illumination.near)

    @cached_property
    def boundaries(self) -> list[Boundary]:
        store = CornerStore(self.accuracy.algebra)
        return [mesh.boundary(self.k, store) for mesh in self.meshes]

    @cached_property
    def atlas(self) -> Atlas:
        return Atlas(self.layout, [mesh.outline for mesh in self.meshes])

    @cached_property
    def horizon(self) -> Horizon:
        return Horizon(self.phase, self.box, self.margin, self.accuracy.algebra)

    @cached_property
    def label(self) -> str:
        """A fingerprint, under which a checkpoint files what is computed for this scene."""
        return digest(
            [boundary.label for boundary in self.boundaries], self.accuracy, self.illumination.waves
        )

    @cached_property
    def lit_cells(self) -> Array:
        """The background cells that have a source in or near them."""
        sources, near = self.illumination.sources, self.illumination.near
        cells = np.unique(sources.cell[~sources.remote, None] + np.arange(-near, near + 1))
        return cells[self.layout.kind(cells) == ROW]

    def swell(self, cells: Array) -> Array:
        """(cells, waves): how far above 1 a damped plane wave rises on the obstacles of these cells."""
        light, swell = self.illumination, np.ones((len(cells), len(self.illumination.waves)))
        if self.k.imag and self.meshes:
            corners = self.atlas.bounds.real.ravel()[:, None] + 1j * np.array(light.levels)
            size = np.abs(light.plane_traces(Poles.plain(Points.at(corners.ravel())))).max(axis=0)
            swell[:, light.planes] = np.maximum(1, size * np.exp(-cells[:, None] * light.bloch.beta.imag))
        return swell

    def sources_near(self, kind: int) -> Array:
        """The sources that some cell of this kind has near it, relative to that cell."""
        sources, near = self.illumination.sources, self.illumination.near
        m = np.arange(-near, near + 1)[:, None]
        felt = (self.layout.kind(sources.cell + m) == kind) | (sources.remote & (kind == ROW))
        return np.unique((sources.poles.points.z - m * self.layout.period)[felt])


def wavenumber_of(value: object) -> complex:
    k = checks.complex_number("wavenumber", value)
    if k.real <= 0 or k.imag < 0:
        raise InputError(
            "wavenumber", f"is {k if k.imag else k.real:g}; use Re > 0 and Im >= 0 (loss is positive)"
        )
    return k


def _check(structure: Structure, waves: Sequence[Incident], k: complex) -> None:
    if not isinstance(structure, Structure):
        raise InputError("structure", f"expected a Structure, got {structure!r:.40}")
    if len(waves) > limits.MOST_WAVES:
        raise InputError("incident", f"has {len(waves):,} waves; give at most {limits.MOST_WAVES:,}")
    period = structure.period
    for key, length in (("period", period), ("wavenumber", 1 / abs(k))):
        if not 1 / limits.LARGEST_LENGTH < length < limits.LARGEST_LENGTH:
            raise InputError(key, "is out of range; choose a unit of length nearer the size of the problem")
    if structure.row and k.imag * period > limits.MOST_DECAY:
        raise InputError(
            "wavenumber", f"decays by over exp(-{limits.MOST_DECAY:g}) in a period; lower its imaginary part"
        )
    for wave in waves:
        if not isinstance(wave, Incident):
            raise InputError("incident", f"expected a PlaneWave, PointSource or GuidedWave, got {wave!r:.40}")
        if isinstance(wave, PlaneWave) and structure.row and wave.angle_deg % 180 == 0:
            raise InputError(
                "angle_deg", f"is {wave.angle_deg:g}, along the row, where no wave comes in; tilt it"
            )
        if isinstance(wave, GuidedWave) and not structure.row:
            raise InputError("mode", "there is no row to guide a wave; add an obstacle, or use another wave")


def check_range(key: str, z: Array, structure: Structure, k: complex, wavelengths: float) -> None:
    if np.abs(z).max(initial=0) > FARTHEST_CELL * structure.period:
        raise InputError(
            key, f"is over {FARTHEST_CELL:.0e} periods away, where a cell is not resolved; move it closer"
        )
    if structure.row and np.abs(z.imag).max(initial=0) * abs(k) > 2 * np.pi * wavelengths:
        raise InputError(
            key, f"is over {wavelengths:,.0f} wavelengths from the row; move it closer, or use the far field"
        )


def _radians(layout: Layout, k: complex) -> float:
    """The phase across a cell, or the largest obstacle, in its densest medium."""
    placed = [one for contents in layout.contents for one in contents]
    if not placed:
        return 1.0
    with np.errstate(all="ignore"):
        sizes = np.array([_size(one) for one in placed])
    outlines = [one.obstacle.outline(64) for one in placed]
    across = abs(k) * max(sizes * [max(1, abs(one.obstacle.boundary.refraction)) for one in placed])
    if layout.periodic:
        z = np.concatenate(outlines)
        extent = max(np.abs(z.real).max(), np.ptp(z.imag), layout.period)
        if extent > limits.MOST_PERIODS * layout.period:
            raise InputError(
                "period", f"the obstacles span over {limits.MOST_PERIODS:g} periods; check the units"
            )
        across = max(across, abs(k) * extent)
    if not limits.FEWEST_WAVELENGTHS <= across / (2 * np.pi) <= limits.MOST_WAVELENGTHS:
        allowed = f"{limits.FEWEST_WAVELENGTHS:g} to {limits.MOST_WAVELENGTHS:g}"
        raise InputError(
            "wavenumber", f"puts {across / (2 * np.pi):.3g} wavelengths across a cell; keep to {allowed}"
        )
    return float(across)


def _size(placed: Placed) -> float:
    """An obstacle's diameter, if floating point can tell its shape."""
    z = placed.obstacle.shape.outline(64)
    size = float(np.hypot(np.ptp(z.real), np.ptp(z.imag)))
    if not 1 / limits.LARGEST_LENGTH < size < limits.LARGEST_LENGTH:
        raise InputError(
            placed.key, f"{placed} is {size:.3g} across; choose a unit of length nearer its size"
        )
    thickness = abs(signed_area(z / size)) * size
    if thickness < limits.THINNEST * (size + abs(complex(*placed.obstacle.center))):
        raise InputError(
            placed.key, f"{placed} is too small or thin for its coordinates to resolve; enlarge it"
        )
    return size
