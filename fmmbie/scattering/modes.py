"""The waves that a row guides."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fmmbie import threads
from fmmbie.arrays import EPSILON, Array
from fmmbie.errors import InputError
from fmmbie.floquet.adapt import nearest_pole
from fmmbie.floquet.rule import Rule
from fmmbie.parallel import Team
from fmmbie.scattering.account import Account
from fmmbie.scattering.background import Background
from fmmbie.scattering.batches import Gmres
from fmmbie.scattering.cell import Cells
from fmmbie.scattering.estimate import estimate
from fmmbie.scattering.incident import GuidedWave
from fmmbie.scattering.row import RowField, Sensitivity
from fmmbie.scattering.scene import Scene
from fmmbie.scattering.settings import Settings
from fmmbie.scattering.solution import Solution
from fmmbie.scattering.structure import Structure
from fmmbie.scattering.transform import Mode, Transform
from fmmbie.scattering.validation import wavenumber_of
from fmmbie.work import Work

STEP = 1e-4  # of a pole's panel: how far a little loss should move the pole, to give dβ/dk to 8 digits


@dataclass(frozen=True)
class GuidedMode:
    """A wave with u(x + L e₁) = exp(i `bloch`) u(x) that carries unit power to the right.

    `bloch` lies in (-π, π), and is negative for a backward wave. `group_velocity` is dk/dα, in units
    of the speed in the outer medium. The wave that goes left is the complex conjugate.
    """

    bloch: float
    group_velocity: float
    _solution: Solution = field(repr=False, compare=False)

    def __call__(self, points: Any) -> Array:
        """Its field at points (..., 2)."""
        return self._solution(points)


def guided_modes(
    structure: Structure, wavenumber: float, tolerance: float = 1e-10, *, comm: Any = None
) -> list[GuidedMode]:
    """The guided modes of a lossless row, by ascending |β|. Defects are ignored."""
    k, settings, work = wavenumber_of(wavenumber), Settings(tolerance), Work(Team.of(comm))
    if not isinstance(structure, Structure):
        raise InputError("structure", f"expected a Structure, got {structure!r:.40}")
    row = Structure(structure.row, period=structure.period)
    scene = Scene.prepare(row, [], k, settings, guides=True)
    if not scene.lossless:
        raise InputError(
            "wavenumber" if k.imag else "obstacle", "has loss, so no wave is guided for ever; remove the loss"
        )
    if not any(obstacle.boundary.binds_waves for obstacle in row.row):
        return []
    gmres = Gmres(settings.krylov, scene.accuracy.algebra)
    with threads.limit(work.threads_for(scene.unknowns)):
        background = Background.of(scene, Cells.solve(scene, gmres, work), work)
        transform, modes = Transform.of(background, None, work), []
        for number, (mode, _) in enumerate(transform.modes):
            light = replace(scene.illumination, waves=(GuidedWave(number),))
            steady = transform.guided_waves(light.waves)
            known = Sensitivity(transform.error, np.ones(1), np.zeros(1), transform.drift(steady, None, 1))
            own = RowField(replace(scene, illumination=light), background, steady, known, transform.modes)
            found = estimate(own, gmres, work)
            account = Account(
                settings.tolerance, settings.krylov.name, gmres.iterations, found.error, found.cause, True
            )
            velocity = _group_velocity(scene, transform.rule, mode, gmres, work)
            modes.append(GuidedMode(mode.beta, velocity, Solution(own, account, work)))
    return modes


def _group_velocity(scene: Scene, rule: Rule, mode: Mode, gmres: Gmres, work: Work) -> float:
    """By the complex step: the loss Im k moves the pole by i Im k L / v."""
    panel = rule[[rule.panel_of(mode.beta)]]
    room = float(panel.half[0] * panel.speed(np.array(0), panel.pole[0].real))
    # Near a band edge the wave is as slow as the pole is close to its mirror image.
    loss = max(STEP * room * min(1, room), 1e3 * EPSILON)
    lossy = replace(
        scene, illumination=replace(scene.illumination, k=scene.k + 1j * loss / scene.layout.period)
    )
    background = Background.of(lossy, Cells.solve(lossy, gmres, work), work)
    panel = replace(panel, phase=lossy.phase)
    pole = nearest_pole(panel, background.problem.respond(panel.bloch, background.probes))
    return loss / float(panel.bloch_at(np.zeros(1, int), np.array([pole])).beta.imag[0])
