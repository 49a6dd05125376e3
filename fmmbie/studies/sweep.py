"""A sweep over wavenumber. Ranks take whole steps, and share a step only when they outnumber them."""

import json
import shutil
from collections import Counter
from dataclasses import asdict, dataclass
from time import perf_counter
from typing import Any

import numpy as np

from fmmbie._version import VERSION
from fmmbie.cases.case import Case
from fmmbie.cases.files import PathLike
from fmmbie.errors import SingularError
from fmmbie.numerics.arrays import Array
from fmmbie.results.outputs import Outputs, blank, stack
from fmmbie.results.result import Result, Tree
from fmmbie.runtime.checkpoint import Checkpoint, digest
from fmmbie.runtime.communicator import Communicator
from fmmbie.runtime.progress import Progress
from fmmbie.runtime.scheduler import Scheduler
from fmmbie.solution import stored
from fmmbie.studies.step import solve_step

FINGERPRINT_SALT = "0.1.0"  # the first release hashed its own version


@dataclass(frozen=True)
class Step:
    outputs: Outputs
    report: Tree
    state: Tree | None

    def pack(self) -> tuple[Array, ...]:
        """As arrays for a checkpoint. The first is JSON, in which [i] stands for array i."""
        arrays: list[Array] = []

        def file(item: Any) -> Any:
            if item is None or isinstance(item, dict):
                return item and {key: file(value) for key, value in item.items()}
            arrays.append(np.asarray(item))
            return [len(arrays)]

        return np.array(json.dumps([file(self.outputs), self.report, file(self.state)]).encode()), *arrays

    @classmethod
    def unpack(cls, arrays: tuple[Array, ...]) -> "Step":
        def fetch(item: Any) -> Any:
            if item is None or isinstance(item, dict):
                return item and {key: fetch(value) for key, value in item.items()}
            return arrays[item[0]] if arrays[item[0]].ndim else arrays[item[0]].item()

        outputs, report, state = json.loads(arrays[0].item())
        return cls(fetch(outputs), report, state and stored.upgraded(fetch(state)))


def solve_sweep(
    case: Case,
    communicator: Communicator,
    folder: PathLike | None,
    progress: Progress | None,
    options: dict[str, Any],
) -> Result:
    start, count = perf_counter(), len(case.sweep)
    checkpoint = None if folder is None else Checkpoint(folder)
    if checkpoint:
        checkpoint.claim(_fingerprint(case), communicator)
    groups = min(communicator.size, count)
    group = communicator.rank % groups
    # Dealt like cards, every group gets its share of the dear high wavenumbers.
    mine, states = range(group, count, groups), {}
    tell = progress if progress and communicator.rank == 0 else lambda *_: None

    def run(group_communicator: Communicator) -> dict[int, tuple[Outputs, Tree]]:
        done = {}
        tell("sweep", 0, count)
        for n, i in enumerate(mine, 1):
            with group_communicator.together():
                step = _resume_or_solve(case, i, group_communicator, checkpoint, options)
            if group_communicator.rank == 0:
                done[i], states[i] = (step.outputs, step.report), step.state
            tell("sweep", n * count // len(mine), count)
        return done

    with communicator.split(group) as own:
        parts = communicator.collect(lambda: run(own))
    outputs, reports = zip(*(parts[i % groups][i] for i in range(count)), strict=True)
    report = _summary(case, list(reports), communicator.size, communicator.broadcast(perf_counter() - start))
    report["profile"] = Scheduler(communicator).profile() | _profile(parts, groups)

    def state(i: int) -> Tree | None:
        """Each solution stays on the rank that made it until it is asked for."""
        return communicator.gather(states.get(i))[i % groups]

    return Result(stack(outputs), report, case.text, case.files, state, communicator)


def _fingerprint(case: Case) -> str:
    """Folders on users' disks carry this, so it must stay the same for every case that could be written."""
    request = case.output
    problem = case.structure, case.waves, case.sweep, case.tolerance, case.ifb_nodes
    axis = [] if case.axis.name == "wavenumber" else [case.axis]
    outputs = request.points, request.grid_shape, request.gradient, request.far_field_deg
    return digest(
        FINGERPRINT_SALT, *problem, *outputs, request.efficiencies, request.power, request.solution, *axis
    )


def _resume_or_solve(
    case: Case,
    i: int,
    group_communicator: Communicator,
    checkpoint: Checkpoint | None,
    options: dict[str, Any],
) -> Step:
    name, k = f"step-{i}", case.sweep[i]
    saved = group_communicator.broadcast(
        checkpoint.load(name) if checkpoint and group_communicator.rank == 0 else None
    )
    if saved is not None:
        return Step.unpack(saved)
    scratch = checkpoint and checkpoint.folder / name
    try:
        outputs, report, solution = solve_step(
            case, k, options | {"comm": group_communicator, "checkpoint": scratch}
        )
        step = Step(outputs, report, solution.state() if case.output.solution else None)
    except SingularError as error:
        # One band edge must not cost the rest of the sweep.
        step = Step(
            blank(case.output, case.waves, k, case.axis),
            {"singular": str(error), "warnings": [str(error)]},
            None,
        )
    if checkpoint and group_communicator.rank == 0:
        checkpoint.save(name, step.pack())
        shutil.rmtree(checkpoint.folder / name, ignore_errors=True)
    return step


def _summary(case: Case, reports: list[Tree], ranks: int, seconds: float) -> Tree:
    solved = [report for report in reports if "singular" not in report]
    stages: Counter[str] = Counter()
    for report in solved:
        stages.update({name: spent * report["ranks"] / ranks for name, spent in report["seconds"].items()})
    worst = ("unknowns", "ifb_nodes", "gmres_iterations", "error_estimate")
    return {
        "version": VERSION,
        "axis": asdict(case.axis),
        "ranks": ranks,
        "krylov": solved[0]["krylov"] if solved else None,
        **{key: max((report[key] for report in solved), default=0) for key in worst},
        "seconds": {**stages, "total": seconds},
        "warnings": [
            f"at {case.axis.describe(k, 10)}: {message}"
            for k, report in zip(case.sweep, reports, strict=True)
            for message in report["warnings"]
        ],
        "steps": reports,
    }


def _profile(parts: list[dict[int, tuple[Outputs, Tree]]], groups: int) -> Tree:
    """The sweep as one round of tasks, from the steps that each rank led."""
    spent = [[report.get("seconds", {}).get("total", 0.0) for _, report in part.values()] for part in parts]
    sizes = [
        sum(np.asarray(a).nbytes for outputs, _ in part.values() for a in outputs.values()) for part in parts
    ]
    inner = [
        sum(sum(r["profile"]["sent_bytes"]) for _, r in part.values() if "profile" in r) for part in parts
    ]
    return {
        "busy_seconds": [sum(spent[rank % groups]) for rank in range(len(parts))],
        "sent_bytes": [size * (len(parts) - 1) + more for size, more in zip(sizes, inner, strict=True)],
        "serial_seconds": {"sweep": 0.0},
        "rounds": [{"stage": "sweep", "tasks": [t for some in spent for t in some], "bytes": sum(sizes)}],
    }
