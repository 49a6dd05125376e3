"""A checked problem with its meshes: everything that is settled before any matrix is formed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fmmbie.errors import InputError
from fmmbie.floquet.ports import LEAST_GAP, Box
from fmmbie.floquet.rayleigh_lines import RayleighLines
from fmmbie.geometry.panels import Cuts
from fmmbie.geometry.points import Points
from fmmbie.meshing.illumination import Illumination, Sources
from fmmbie.meshing.layout import ROW, Layout, Locator
from fmmbie.meshing.mesh import Mesh, meshes_alone
from fmmbie.meshing.resolution import Resolution
from fmmbie.meshing.surroundings import Surroundings
from fmmbie.meshing.validation import check_problem, check_range, radians_across
from fmmbie.numerics.arrays import Array
from fmmbie.potentials.body import CornerStore
from fmmbie.potentials.boundary import Boundary
from fmmbie.potentials.kernels import Functionals
from fmmbie.problem import limits
from fmmbie.problem.incident import GuidedWave, Incident, PlaneWave, PointSource
from fmmbie.problem.settings import Accuracy, Settings
from fmmbie.problem.structure import Structure
from fmmbie.runtime.checkpoint import digest
from fmmbie.runtime.scheduler import Scheduler

GUIDED_CELLS = 1e6  # a guided wave keeps the tolerance this far, or as far as rounding lets it


@dataclass(frozen=True)
class Scene:
    structure: Structure
    layout: Layout
    illumination: Illumination
    accuracy: Accuracy
    boundaries: list[Boundary]  # by kind of cell
    box: Box  # without a row it only bounds the obstacles
    margin: float  # between the box's top and bottom and all that is in it
    meshes: Sequence[Mesh] = ()  # from which the boundaries were made; a stored solution has none

    @classmethod
    def prepare(
        cls,
        structure: Structure,
        waves: Sequence[Incident],
        k: complex,
        settings: Settings,
        guides: bool = False,
        scheduler: Scheduler | None = None,
    ) -> "Scene":
        """Check the problem and mesh it. `guides` says that the row is known to guide a wave.

        Collective, if there is a `scheduler`.
        """
        scheduler = scheduler or Scheduler()
        check_problem(structure, waves, k)
        layout, period = Layout.of(structure), structure.period
        if not layout.plain:
            raise InputError("layer", "layers and overlays cannot be solved yet; remove them")
        accuracy = _accuracy(structure, layout, waves, k, settings.tolerance, guides)
        # Far cells are reached by the plain rule alone.
        longest = LEAST_GAP * period / 2 if layout.periodic else np.inf
        obstacles = [placed for own in layout.contents for placed in own]
        resolution = Resolution.cheapest(obstacles, k, accuracy.mesh, longest, settings.least_nodes)
        meshes = meshes_alone(layout.contents, resolution, scheduler)
        locator = Locator(layout, [mesh.outline for mesh in meshes])
        z = locator.bounds.ravel() if meshes else np.zeros(1)
        levels = float(z.imag.min()), float(z.imag.max())
        # At high frequency a tall box is dearer than a Rayleigh expansion of the source.
        room = period * float(np.clip(30 / (abs(k) * period), 0.25, 1)) if layout.periodic else np.inf
        places = np.array(
            [complex(*wave.position) for wave in waves if isinstance(wave, PointSource)], complex
        )
        check_range("source", places, structure, k, limits.FARTHEST_SOURCE)
        sources = Sources.place(waves, locator, (levels[0] - room, levels[1] + room))

        margin = period * float(np.clip(8 / (abs(k) * period), 1 / 16, 1 / 4))
        y = np.concatenate([levels, sources.functionals.points.z.imag[~sources.remote]])
        low = complex(min(z.real.min(), -period / 2), y.min() - margin)
        high = complex(max(z.real.max(), period / 2), y.max() + margin)
        box = Box((low + high) / 2, (high - low) / 2, period)
        illumination = Illumination(
            k, period, box.near if layout.periodic else 0, levels, tuple(waves), sources
        )
        return cls(structure, layout, illumination, accuracy, [], box, margin, meshes).resolved(
            meshes, scheduler
        )

    def resolved(self, meshes: list[Mesh], scheduler: Scheduler) -> "Scene":
        """This scene with `meshes`, refined for what stands near them. Collective."""

        def cuts(kind: int) -> list[Cuts]:
            neighbours = [(self.meshes[other], m) for other, m in self.neighbours[kind]]
            near = self.meshes[kind], neighbours, self.layout.period, self.sources_near(kind)
            return Surroundings(*near, scheduler).resolve(meshes[kind], self.accuracy.mesh).cuts

        # Many cells are dealt out whole. Otherwise the ranks share the panels of each.
        kinds = range(len(meshes))
        found = (
            scheduler.map(cuts, kinds) if len(kinds) > 2 * scheduler.communicator.size else map(cuts, kinds)
        )
        finer = list(map(Mesh.cut, meshes, found))
        store = CornerStore(self.accuracy.algebra)
        return replace(self, meshes=finer, boundaries=[mesh.boundary(self.k, store) for mesh in finer])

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
    def is_quasi_periodic(self) -> bool:
        """Whether plane waves alone fall on a row without defects."""
        light = self.illumination
        return len(light.planes) == len(light.waves) and not len(self.layout.cells)

    @property
    def unknowns(self) -> int:
        return sum(boundary.size for boundary in self.boundaries)

    @cached_property
    def neighbours(self) -> list[list[tuple[int, int]]]:
        """By kind, each (other kind, m) where a cell of that kind has the other m cells to its right."""
        found: list[list[tuple[int, int]]] = [[] for _ in self.layout.contents]
        for kind, other, m in self.layout.neighbour_pairs(self.illumination.near):
            found[kind].append((other, m))
        return found

    @cached_property
    def locator(self) -> Locator:
        return Locator(self.layout, [boundary.outline for boundary in self.boundaries])

    @cached_property
    def rayleigh_lines(self) -> RayleighLines:
        return RayleighLines(self.phase, self.box, self.margin, self.accuracy.algebra)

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

    def upstream_gain(self, cells: Array, shifts: Array | float = 0.0) -> Array:
        """(cells, waves): how far above 1 a damped plane wave, times exp(shift j), rises in the cells j."""
        light, gain = self.illumination, np.ones((len(cells), len(self.illumination.waves)))
        if self.k.imag and self.boundaries:
            corners = self.locator.bounds.real.ravel()[:, None] + 1j * np.array(light.levels)
            size = np.abs(light.plane_traces(Functionals.plain(Points.at(corners.ravel())))).max(axis=0)
            decay = light.bloch.beta.imag - np.broadcast_to(shifts, len(light.waves))[light.planes]
            gain[:, light.planes] = np.maximum(1, size * np.exp(-cells[:, None] * decay))
        return gain

    def sources_near(self, kind: int) -> Array:
        """The sources that some cell of this kind has near it, relative to that cell."""
        sources, m = self.illumination.sources, self.shifts[:, None]
        felt = (self.layout.kind(sources.cell + m) == kind) | (sources.remote & (kind == ROW))
        return np.unique((sources.functionals.points.z - m * self.layout.period)[felt])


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
    accuracy = Accuracy.of(tolerance, radians)
    if waves and not len(layout.cells) and all(isinstance(wave, PlaneWave) for wave in waves):
        return accuracy  # nothing launches a guided wave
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
