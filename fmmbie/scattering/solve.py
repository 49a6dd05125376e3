"""Solve a scattering problem, check the answer, and refine until it keeps the tolerance."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from time import perf_counter
from typing import Any

from fmmbie import limits, memory, threads
from fmmbie.checkpoint import Checkpoint, digest
from fmmbie.errors import InputError
from fmmbie.krylov import Krylov
from fmmbie.parallel import Team
from fmmbie.scattering.account import Account
from fmmbie.scattering.background import NO_DIGITS, singular
from fmmbie.scattering.cell import Gmres
from fmmbie.scattering.estimate import Estimate, estimate
from fmmbie.scattering.field import Field
from fmmbie.scattering.incident import Incident
from fmmbie.scattering.lone import LoneField
from fmmbie.scattering.row import RowField
from fmmbie.scattering.scene import Scene, wavenumber_of
from fmmbie.scattering.settings import Settings
from fmmbie.scattering.solution import Solution
from fmmbie.scattering.structure import Structure
from fmmbie.scattering.survey import Survey
from fmmbie.work import Progress, Work

RETRIES = 4


def solve(
    structure: Structure,
    waves: Incident | Sequence[Incident],
    wavenumber: complex,
    tolerance: float = 1e-10,
    *,
    comm: Any = None,
    krylov: str = "auto",
    ifb_nodes: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
    petsc_options: Sequence[str] = (),
) -> Solution:
    """Scatter one incident wave, or each of a list, off a row with defects.

    The field's error is at most `tolerance` times its size, or else an `AccuracyWarning` says so.
    Every rank of `comm` must call this; by default that is all the ranks of the job.
    """
    settings = Settings(tolerance, ifb_nodes, krylov=Krylov.choose(krylov, petsc_options))
    work = Work(Team.of(comm), None if checkpoint is None else Checkpoint(checkpoint), progress)
    single = not isinstance(waves, Iterable)
    listed: list[Any] = list(waves) if isinstance(waves, Iterable) else [waves]
    if work.checkpoint:
        case = digest(structure, listed, wavenumber_of(wavenumber), settings.tolerance, settings.ifb_nodes)
        work.team.collect(partial(work.checkpoint.claim, case))
    return scatter(structure, listed, wavenumber, settings, work, single)


def scatter(
    structure: Structure,
    waves: Sequence[Incident],
    wavenumber: complex,
    settings: Settings,
    work: Work | None = None,
    single: bool = False,
) -> Solution:
    """`solve`, with its options gathered."""
    work, k, aim = work or Work(Team.of()), wavenumber_of(wavenumber), settings.tolerance
    if not waves:
        raise InputError("incident", "there is no incident wave; give at least one")

    def run() -> tuple[Field, Account]:
        start = perf_counter()
        best = _converged(structure, waves, k, replace(settings, tolerance=aim), work)
        work.seconds["total"] += perf_counter() - start
        error, cause = best.estimate.error, best.estimate.culprit(aim, fixed_rule=bool(settings.ifb_nodes))
        return best.field, Account(
            settings.tolerance, settings.krylov.name, best.iterations, error, cause, single
        )

    def sharpen(factor: float) -> tuple[Field, Account] | None:
        nonlocal aim
        if aim <= limits.TIGHTEST_TOLERANCE or settings.ifb_nodes:
            return None
        aim = max(aim / factor, limits.TIGHTEST_TOLERANCE)
        return run()

    return Solution(*run(), work, sharpen)


@dataclass(frozen=True)
class _Attempt:
    field: Field
    estimate: Estimate
    iterations: int


def _converged(
    structure: Structure, waves: Sequence[Incident], k: complex, settings: Settings, work: Work
) -> _Attempt:
    def first(guides: bool) -> _Attempt:
        with threads.limit(1), work.stage("mesh"):
            scene = Scene.prepare(structure, waves, k, settings, guides)
        return _attempt(scene, settings, work)

    best = first(guides=False)
    guides = isinstance(best.field, RowField) and best.field.sensitivity.drift.any()
    best = _refined(
        first(guides=True) if guides and not best.field.scene.accuracy.is_finest else best, settings, work
    )
    noise = best.estimate.relative > max(settings.tolerance, NO_DIGITS)
    if noise and best.estimate.culprit(settings.tolerance, bool(settings.ifb_nodes)) == "resonance":
        raise singular(k)
    return best


def _attempt(scene: Scene, settings: Settings, work: Work) -> _Attempt:
    memory.require(Survey.of(scene).bytes_per_rank * work.neighbours, "wavenumber", "solving this problem")
    gmres = Gmres(settings.krylov, scene.accuracy.algebra)
    with threads.limit(work.threads_for(scene.unknowns)):
        if scene.layout.periodic:
            field: Field = RowField.solve(scene, settings.ifb_nodes, gmres, work)
        else:
            field = LoneField.solve(scene, gmres, work)
        with work.stage("error estimate"):
            return _Attempt(field, work.agree(estimate(field, gmres, work)), gmres.iterations)


def _refined(best: _Attempt, settings: Settings, work: Work) -> _Attempt:
    """Split the rough panels and tighten the algebra, while the tolerance is missed and that helps."""
    for _ in range(RETRIES):
        scene, found = best.field.scene, best.estimate
        if found.relative <= settings.tolerance or (settings.ifb_nodes and found.blames("ifb rule")):
            break
        with threads.limit(1), work.stage("mesh"):
            meshes = [
                mesh.split(pieces)
                for mesh, pieces in zip(scene.meshes, found.pieces(settings.tolerance), strict=True)
            ]
            accuracy = scene.accuracy.tightened(min(1e4, 10 * found.relative / settings.tolerance))
            finer = replace(scene, accuracy=accuracy).resolved(meshes)
        if finer.accuracy == scene.accuracy and finer.unknowns == scene.unknowns:
            break
        again = _attempt(finer, settings, work)
        if again.estimate.relative < found.relative or found.cause == "resonance":
            best = again
        if not again.estimate.relative < found.relative / 2 and (
            accuracy.is_finest or found.cause != "resonance"
        ):
            break
    return best
