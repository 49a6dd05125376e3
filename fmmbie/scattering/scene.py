"""A checked problem with its meshes: everything that is settled before any matrix is formed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fmmbie import limits
from fmmbie.arrays import Array
from fmmbie.checkpoint import digest
from fmmbie.floquet.horizon import Horizon
from fmmbie.floquet.ports import LEAST_GAP, Box
from fmmbie.geometry.points import Points
from fmmbie.potentials.body import CornerStore
from fmmbie.potentials.boundary import Boundary
from fmmbie.potentials.kernels import Poles
from fmmbie.scattering.illumination import Illumination, Sources
from fmmbie.scattering.incident import GuidedWave, Incident, PointSource
from fmmbie.scattering.layout import ROW, Atlas, Layout
from fmmbie.scattering.mesh import Mesh
from fmmbie.scattering.settings import Accuracy, Settings
from fmmbie.scattering.structure import Structure
from fmmbie.scattering.surroundings import Surroundings
from fmmbie.scattering.validation import check_problem, check_range, radians_across

GUIDED_CELLS = 1e6  # a guided wave keeps the tolerance this far, or as far as rounding lets it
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
        """Check the problem and mesh it. `guides` says that the row is known to guide a wave."""
        check_problem(structure, waves, k)
        layout, period = Layout.of(structure), structure.period
        accuracy = _accuracy(structure, layout, waves, k, settings.tolerance, guides)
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
    def shifts(self) -> Array:
        """From a cell to itself and to its near ones."""
        return np.arange(-self.illumination.near, self.illumination.near + 1)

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
        sources = self.illumination.sources
        cells = np.unique(sources.cell[~sources.remote, None] + self.shifts)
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
        sources, m = self.illumination.sources, self.shifts[:, None]
        felt = (self.layout.kind(sources.cell + m) == kind) | (sources.remote & (kind == ROW))
        return np.unique((sources.poles.points.z - m * self.layout.period)[felt])


def _accuracy(
    structure: Structure,
    layout: Layout,
    waves: Sequence[Incident],
    k: complex,
    tolerance: float,
    guides: bool,
) -> Accuracy:
    """A guided wave multiplies the error of its β by the cells it crosses, so it needs more digits."""
    radians = radians_across(layout, k)
    fluxes = all(all(placed.obstacle.boundary.fluxes) for contents in layout.contents for placed in contents)
    accuracy = Accuracy.of(tolerance if fluxes else tolerance / DIFFERENTIATED, radians)
    # From kL = π on some order radiates at every β, and a guided wave is rare.
    likely = abs(k) * layout.period < np.pi and any(
        obstacle.boundary.binds_waves for obstacle in structure.row
    )
    if not (guides or likely):
        return accuracy
    # Where modes are asked for by number, the rule must not pass over a faint one.
    if not waves or any(isinstance(wave, GuidedWave) for wave in waves):
        return Accuracy.of(0, radians)
    return replace(Accuracy.of(tolerance / GUIDED_CELLS, radians), rule=accuracy.rule)
