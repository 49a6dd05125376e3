"""Ways to ring a structure and listen, whose answers have poles at all its resonances and nowhere else."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from fmmbie.errors import InputError
from fmmbie.fields.field import Field
from fmmbie.fields.row import RowField
from fmmbie.floquet.bloch import Bloch
from fmmbie.floquet.solves import solve_cells
from fmmbie.meshing.scene import Scene
from fmmbie.meshing.sources import materials_at
from fmmbie.numerics.arrays import Array
from fmmbie.numerics.rational import scattered
from fmmbie.problem.incident import GuidedWave, Incident, PlaneWave, PointSource
from fmmbie.problem.settings import Settings
from fmmbie.problem.structure import Obstacle, Structure
from fmmbie.runtime import threads
from fmmbie.runtime.scheduler import Scheduler
from fmmbie.solution.refinement import converged
from fmmbie.solution.statement import Statement
from fmmbie.solver.background import QuasiPeriodic

LEAST_WAVES = 12  # more than any symmetry's degeneracy, and enough that no mode has a node at them all
WAVES_TO_A_PLACE = 3  # each obstacle or vacancy may hold modes of its own
RECEIVERS_TO_A_WAVE = 3
OFFSET = 0.12  # of an obstacle's width. A probe that stands nearer costs a finer mesh
MOST_RADIANS = 3.0  # in that offset, over which a whispering gallery's field may fall as many e-foldings
OUTLINE = 256  # points that stand for a boundary


@dataclass(frozen=True)
class Probes:
    """Point sources; or with Bloch `phases`, plane waves, each at every one of those phases.

    Such a wave falls on the obstacles of cell j times exp(iβj), whatever its direction. That is no physical
    light, but it has no symmetry either, so it also rings the modes that no real wave reaches.
    """

    waves: tuple[Incident, ...]
    phases: tuple[float, ...]

    @classmethod
    def place(cls, structure: Structure, k: complex, phases: tuple[float, ...]) -> tuple["Probes", Array]:
        """With the receivers, x + iy: in, beside and between the obstacles of the defects or of cell 0."""
        if structure.layers:
            raise InputError("layer", "resonances are not yet found with layers; sweep the spectrum instead")
        cells = [0] if phases else list(structure.defects)
        scene = Scene.prepare(structure, [], k, Settings(1e-3))
        near = sorted({cell + shift for cell in cells for shift in scene.shifts.tolist()})
        period = structure.period
        walls = [cell * period + one.outline(OUTLINE) for cell in near for one in structure.contents(cell)]
        tree = KDTree(_xy(np.concatenate(walls)))
        places = [_beside(one, cell * period, k) for cell in cells for one in structure.contents(cell)]
        places += [_between(scene, cell) for cell in cells if structure.row]
        usable = []
        for z, offset in places:
            cell, found = scene.locator.locate(z)
            wet = [bool(host.refraction) for host in materials_at(scene.layout, cell, found.medium)]
            usable.append(z[np.array(wet) & (tree.query(_xy(z))[0] > offset / 2)])
        # The places take turns, so that each has its share of the sources and of the receivers.
        points = np.concatenate(usable)[
            np.argsort(np.concatenate([np.arange(len(z)) for z in usable]), kind="stable")
        ]
        count = min(max(LEAST_WAVES, WAVES_TO_A_PLACE * len(places)), len(points) // 2)
        waves: list[Incident] = [PointSource((z.real, z.imag)) for z in points[:count].tolist()]
        if phases:
            waves = [PlaneWave(360 * share) for share in scattered(count).tolist()]
        return cls(tuple(waves), phases), points[count:][: RECEIVERS_TO_A_WAVE * count]

    def chosen(self, columns: Array) -> "Probes":
        """Some of the waves, where there is at most one phase."""
        return replace(self, waves=tuple(self.waves[i % len(self.waves)] for i in columns))

    def answer(
        self, statement: Statement, settings: Settings, scheduler: Scheduler
    ) -> tuple[Field, float, int]:
        """The field of every wave, its relative error, and the GMRES iterations. Collective."""
        structure, k = statement.reduced()
        best = converged(structure, self.waves, k, settings, scheduler)
        field = best.field
        if self.phases and isinstance(field, RowField):
            with threads.limit(1), scheduler.communicator.together():
                field = self._quasi_periodic(field)
        return field, best.estimate.relative, best.iterations

    def _quasi_periodic(self, field: RowField) -> RowField:
        """What the row scatters. The incident part has no pole, and is left out."""
        scene, background = field.scene, field.background
        problem, light = background.problem, scene.illumination
        forcing = np.zeros((problem.size, len(light.waves)), complex)
        forcing[: problem.interface] = light.plane_traces(background.tests)
        bloch = Bloch.at(light.phases, np.array(self.phases))
        states = np.vstack(
            list(solve_cells(problem, bloch, lambda _: forcing, field.scheduler).swapaxes(1, 2))
        )
        waves = np.arange(len(states))
        unlit = replace(scene, illumination=replace(light, waves=(GuidedWave(),) * len(waves)))
        parts = QuasiPeriodic(waves, bloch[waves // len(light.waves)], states)
        return replace(field, scene=unlit, background=replace(background, scene=unlit), quasi_periodic=parts)


def _beside(obstacle: Obstacle, shift: float, k: complex) -> tuple[Array, float]:
    """Points outside and inside its boundary by turns, and their least distance from it."""
    z = obstacle.outline(OUTLINE)
    tangent = np.roll(z, -1) - np.roll(z, 1)
    width = min(np.ptp(z.real), np.ptp(z.imag))
    offset = min(OFFSET * width, MOST_RADIANS / (abs(k) * max(1, abs(obstacle.boundary.refraction))))
    shares, turn = scattered(OUTLINE), np.arange(OUTLINE)
    chosen = (shares * len(z)).astype(int)
    depth = offset * (-1.0) ** turn * (1 + turn % 3 / 4)
    return shift + z[chosen] - 1j * depth * tangent[chosen] / np.abs(tangent[chosen]), offset


def _between(scene: Scene, cell: int) -> tuple[Array, float]:
    """Points all over a cell, between the heights of its obstacles."""
    period, (bottom, top) = scene.layout.period, scene.illumination.levels
    x, y = scattered(OUTLINE), np.arange(1, OUTLINE + 1) * np.sqrt(2) % 1
    return (cell + x - 0.5) * period + 1j * (bottom + y * (top - bottom)), min(
        OFFSET * period, 1 / abs(scene.k)
    )


def _xy(z: Array) -> Array:
    return np.column_stack([z.real, z.imag])
