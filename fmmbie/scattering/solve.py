"""The way in: from a structure and incident waves to a solution."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import Any

from fmmbie import limits
from fmmbie.checkpoint import Checkpoint, digest
from fmmbie.errors import InputError
from fmmbie.krylov import Krylov
from fmmbie.parallel import Team
from fmmbie.scattering.account import Account
from fmmbie.scattering.field import Field
from fmmbie.scattering.incident import Incident
from fmmbie.scattering.refinement import converged
from fmmbie.scattering.settings import Settings
from fmmbie.scattering.solution import Solution
from fmmbie.scattering.structure import Structure
from fmmbie.scattering.validation import wavenumber_of
from fmmbie.work import Progress, Work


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
        best = converged(structure, waves, k, replace(settings, tolerance=aim), work)
        work.seconds["total"] += perf_counter() - start
        error, cause = best.estimate.error, best.estimate.culprit(aim, fixed_rule=bool(settings.ifb_nodes))
        account = Account(settings.tolerance, settings.krylov.name, best.iterations, error, cause, single)
        return best.field, account

    def sharpen(factor: float) -> tuple[Field, Account] | None:
        nonlocal aim
        if aim <= limits.TIGHTEST_TOLERANCE or settings.ifb_nodes:
            return None
        aim = max(aim / factor, limits.TIGHTEST_TOLERANCE)
        return run()

    return Solution(*run(), work, sharpen)
