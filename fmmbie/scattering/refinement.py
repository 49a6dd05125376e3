"""Solve, check the answer, and refine until it keeps the tolerance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from fmmbie import memory, threads
from fmmbie.scattering.batches import Gmres
from fmmbie.scattering.estimate import Estimate, estimate
from fmmbie.scattering.field import Field
from fmmbie.scattering.incident import Incident
from fmmbie.scattering.lone import LoneField
from fmmbie.scattering.mesh import Mesh
from fmmbie.scattering.method import solve_row
from fmmbie.scattering.row import RowField
from fmmbie.scattering.scene import Scene
from fmmbie.scattering.settings import Settings
from fmmbie.scattering.structure import Structure
from fmmbie.scattering.survey import Survey
from fmmbie.scattering.transform import NO_DIGITS, singular
from fmmbie.work import Work

RETRIES = 4


@dataclass(frozen=True)
class Attempt:
    field: Field
    estimate: Estimate
    iterations: int


def converged(
    structure: Structure, waves: Sequence[Incident], k: complex, settings: Settings, work: Work
) -> Attempt:
    def prepare(guides: bool) -> Scene:
        with threads.limit(1), work.stage("mesh"):
            return Scene.prepare(structure, waves, k, settings, guides)

    best = _attempt(prepare(guides=False), settings, work)
    guides = isinstance(best.field, RowField) and best.field.sensitivity.drift.any()
    if guides and (scene := prepare(guides=True)).accuracy != best.field.scene.accuracy:
        best = _attempt(scene, settings, work)
    best = _refined(best, settings, work)
    noise = best.estimate.relative > max(settings.tolerance, NO_DIGITS)
    if noise and best.estimate.culprit(settings.tolerance, bool(settings.ifb_nodes)) == "resonance":
        raise singular(k)
    return best


def _attempt(scene: Scene, settings: Settings, work: Work) -> Attempt:
    memory.require(Survey.of(scene).bytes_per_rank * work.neighbours, "wavenumber", "solving this problem")
    gmres = Gmres(settings.krylov, scene.accuracy.algebra)
    with threads.limit(work.threads_for(scene.unknowns)):
        if scene.layout.periodic:
            field: Field = solve_row(scene, settings.ifb_nodes, gmres, work)
        else:
            field = LoneField.solve(scene, gmres, work)
        with work.stage("error estimate"):
            return Attempt(field, work.agree(estimate(field, gmres, work)), gmres.iterations)


def _refined(best: Attempt, settings: Settings, work: Work) -> Attempt:
    """Split the rough panels and tighten the algebra, while the tolerance is missed and that helps."""
    for _ in range(RETRIES):
        scene, found = best.field.scene, best.estimate
        if found.relative <= settings.tolerance or (settings.ifb_nodes and found.blames("ifb rule")):
            break
        with threads.limit(1), work.stage("mesh"):
            meshes = list(map(Mesh.split, scene.meshes, found.pieces(settings.tolerance)))
            accuracy = scene.accuracy.tightened(min(1e4, 10 * found.relative / settings.tolerance))
            finer = replace(scene, accuracy=accuracy).resolved(meshes)
        if finer.accuracy == scene.accuracy and finer.unknowns == scene.unknowns:
            break
        again = _attempt(finer, settings, work)
        # Close to a bound state, each finer solve only shows it to be closer.
        resonant = found.cause == "resonance"
        if resonant or again.estimate.relative < found.relative:
            best = again
        if again.estimate.relative > found.relative / 2 and (accuracy.is_finest or not resonant):
            break
    return best
