"""Solve a scattering problem, check the answer, and refine until it keeps the tolerance."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from time import perf_counter
from typing import Any

from fmmbie import memory, threads
from fmmbie.checkpoint import Checkpoint, digest
from fmmbie.errors import InputError, SingularError
from fmmbie.krylov import Krylov
from fmmbie.parallel import Team
from fmmbie.scattering.account import Account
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

ATTEMPTS = 5
NO_DIGITS = 0.03  # an answer whose error is resonantly amplified to this is noise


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
        work.team.collect(lambda: work.checkpoint and work.checkpoint.claim(case))
    return scatter(structure, listed, wavenumber, settings, work, single)


def scatter(
    structure: Structure,
    waves: Sequence[Incident],
    wavenumber: complex,
    settings: Settings,
    work: Work | None = None,
    single: bool = False,
) -> Solution:
    work, k, start = work or Work(Team.of()), wavenumber_of(wavenumber), perf_counter()
    if not waves:
        raise InputError("incident", "there is no incident wave; give at least one")
    with threads.limit(1), work.stage("mesh"):
        scene = Scene.prepare(structure, waves, k, settings)
    tolerance, tighten = settings.tolerance, 1.0
    field, found, gmres = _attempt(scene, settings, work)
    for _ in range(ATTEMPTS - 1):
        if found.relative <= tolerance or (
            settings.ifb_nodes and found.parts["ifb rule"].max() >= found.error.max() / 100
        ):
            break
        with threads.limit(1), work.stage("mesh"):
            tighten *= min(1e3, 10 * found.relative / tolerance)
            meshes = [
                mesh.split(pieces)
                for mesh, pieces in zip(scene.meshes, work.agree(found.pieces(tolerance)), strict=True)
            ]
            finer = replace(scene, accuracy=Scene.accuracy_for(structure, k, tolerance, tighten)).resolved(
                meshes
            )
        if finer.accuracy == scene.accuracy and finer.unknowns == scene.unknowns:
            break
        scene, before = finer, found.relative
        again = _attempt(scene, settings, work)
        if again[1].relative < before:
            field, found, gmres = again
        if not again[1].relative < before / 2 and before < NO_DIGITS:
            break
    if found.relative > NO_DIGITS and found.cause in ("resonance", "ifb rule") and not settings.ifb_nodes:
        where = "at a band edge of the row, or at a state that the row or a defect binds"
        raise SingularError(
            f"the problem has no unique answer: wavenumber {k.real:.15g} is {where}; change it, or add loss"
        )
    work.seconds["total"] = perf_counter() - start
    account = Account(tolerance, settings.krylov.name, gmres.iterations, found.error, found.cause, single)
    return Solution(field, account, work)


def _attempt(scene: Scene, settings: Settings, work: Work) -> tuple[Field, Estimate, Gmres]:
    memory.require(Survey.of(scene).bytes_per_rank * work.neighbours, "wavenumber", "solving this problem")
    gmres = Gmres(settings.krylov, scene.accuracy.algebra)
    with threads.limit(work.threads_for(scene.unknowns)):
        field = (
            RowField.solve(scene, settings.ifb_nodes, gmres, work)
            if scene.layout.periodic
            else LoneField.solve(scene, gmres, work)
        )
        with work.stage("error estimate"):
            return field, work.agree(estimate(field, gmres, work)), gmres
