"""The steps of a sweep over wavenumber, each kept in the checkpoint once it is solved."""

import json
import shutil
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from time import perf_counter
from typing import Any

import numpy as np

from fmmbie._version import VERSION
from fmmbie.cases.case import Case
from fmmbie.errors import SingularError
from fmmbie.numerics.arrays import Array
from fmmbie.problem.axis import Axis
from fmmbie.results.outputs import Outputs, blank, stack
from fmmbie.results.result import Result, Tree
from fmmbie.runtime.checkpoint import digest
from fmmbie.runtime.communicator import Communicator
from fmmbie.runtime.scheduler import Scheduler
from fmmbie.solution import stored
from fmmbie.studies.rounds import Rounds
from fmmbie.studies.step import solve_step

FINGERPRINT_SALT = "0.1.0"  # the first release hashed its own version
BY_RANK = ("busy_seconds", "sent_bytes")  # the parts of a profile that add up over the rounds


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


@dataclass
class Steps:
    """The steps so far. All ranks know their outputs, but each solution stays on the rank that led it."""

    case: Case
    rounds: Rounds
    wavenumbers: list[complex] = field(default_factory=list)
    outputs: list[Outputs] = field(default_factory=list)
    reports: list[Tree] = field(default_factory=list)
    _leaders: list[int] = field(default_factory=list)
    _states: dict[int, Tree | None] = field(default_factory=dict)
    _profiles: list[Tree] = field(default_factory=list)  # of each round

    def solve(self, wavenumbers: Sequence[complex], names: Sequence[str]) -> None:
        """One more round of steps, which a checkpoint files under those `names`. Collective."""
        first, count, groups = len(self.outputs), len(names), self.rounds.groups(len(names))

        def work(i: int, group: Communicator) -> tuple[Outputs, Tree]:
            step = self._resume_or_solve(wavenumbers[i], names[i], group)
            if group.rank == 0:
                self._states[first + i] = step.state
            return step.outputs, step.report

        done = self.rounds.run(work, range(count))
        self.wavenumbers += wavenumbers
        self.outputs += [outputs for outputs, _ in done]
        self.reports += [report for _, report in done]
        self._leaders += [i % groups for i in range(count)]
        ranks = range(self.rounds.communicator.size)
        self._profiles.append(_profile([done[rank::groups] * (rank < groups) for rank in ranks], groups))

    def result(self, order: Sequence[int]) -> Result:
        """With the steps in that order. Collective."""
        case, communicator = self.case, self.rounds.communicator
        ks, reports = [self.wavenumbers[i] for i in order], [self.reports[i] for i in order]
        seconds = communicator.broadcast(perf_counter() - self.rounds.start)
        report = _summary(case.axis, ks, reports, communicator.size, seconds)
        report["profile"] = Scheduler(communicator).profile() | {
            **{key: np.sum([one[key] for one in self._profiles], axis=0).tolist() for key in BY_RANK},
            "serial_seconds": {"sweep": 0.0},
            "rounds": [one["round"] for one in self._profiles],
        }

        def state(i: int) -> Tree | None:
            return communicator.broadcast(self._states.get(order[i]), self._leaders[order[i]])

        return Result(
            stack([self.outputs[i] for i in order]), report, case.text, case.files, state, communicator
        )

    def _resume_or_solve(self, k: complex, name: str, group: Communicator) -> Step:
        case, checkpoint = self.case, self.rounds.checkpoint
        if saved := self.rounds.saved(name, group):
            return Step.unpack(saved)
        scratch = checkpoint and checkpoint.folder / name
        try:
            options = self.rounds.options | {"comm": group, "checkpoint": scratch}
            outputs, report, solution = solve_step(case, k, options)
            step = Step(outputs, report, solution.state() if case.output.solution else None)
        except SingularError as error:
            # One band edge must not cost the rest of the sweep.
            report = {"singular": str(error), "warnings": [str(error)]}
            step = Step(blank(case.output, case.waves, k, case.axis), report, None)
        if checkpoint and group.rank == 0:
            checkpoint.save(name, step.pack())
            shutil.rmtree(checkpoint.folder / name, ignore_errors=True)
        return step


def solve_sweep(case: Case, rounds: Rounds) -> Result:
    """Collective."""
    steps, numbers = Steps(case, rounds), range(len(case.sweep))
    steps.solve(case.sweep, [f"step-{i}" for i in numbers])
    return steps.result(numbers)


def fingerprint(case: Case) -> str:
    """Folders on users' disks carry this, so it must stay the same for every case that could be written."""
    request = case.output
    problem = case.structure, case.waves, case.sweep, case.tolerance, case.ifb_nodes
    # Later keys count only where they are used.
    later = [case.axis] * (case.axis.name != "wavenumber") + list(filter(None, (case.span, case.resonances)))
    outputs = request.points, request.grid_shape, request.gradient, request.far_field_deg
    return digest(
        FINGERPRINT_SALT, *problem, *outputs, request.efficiencies, request.power, request.solution, *later
    )


def _summary(axis: Axis, ks: list[complex], reports: list[Tree], ranks: int, seconds: float) -> Tree:
    solved = [report for report in reports if "singular" not in report]
    stages: Counter[str] = Counter()
    for report in solved:
        stages.update({name: spent * report["ranks"] / ranks for name, spent in report["seconds"].items()})
    worst = ("unknowns", "ifb_nodes", "gmres_iterations", "error_estimate")
    return {
        "version": VERSION,
        "axis": asdict(axis),
        "ranks": ranks,
        "krylov": solved[0]["krylov"] if solved else None,
        **{key: max((report[key] for report in solved), default=0) for key in worst},
        "seconds": {**stages, "total": seconds},
        "warnings": [
            f"at {axis.describe(k, 10)}: {message}"
            for k, report in zip(ks, reports, strict=True)
            for message in report["warnings"]
        ],
        "steps": reports,
    }


def _profile(led: list[list[tuple[Outputs, Tree]]], groups: int) -> Tree:
    """One round of tasks, from the steps that each rank led."""
    spent = [[report.get("seconds", {}).get("total", 0.0) for _, report in own] for own in led]
    sizes = [sum(np.asarray(a).nbytes for outputs, _ in own for a in outputs.values()) for own in led]
    inner = [sum(sum(r["profile"]["sent_bytes"]) for _, r in own if "profile" in r) for own in led]
    tasks = [seconds for some in spent for seconds in some]
    return {
        "busy_seconds": [sum(spent[rank % groups]) for rank in range(len(led))],
        "sent_bytes": [size * (len(led) - 1) + more for size, more in zip(sizes, inner, strict=True)],
        "round": {"stage": "sweep", "tasks": tasks, "parts": [1] * len(tasks)},
    }
