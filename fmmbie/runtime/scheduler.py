"""Rounds of tasks shared among ranks, with their timing, progress and checkpoints."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from time import perf_counter
from typing import Any

import numpy as np

from fmmbie.numerics.arrays import Array, chunks
from fmmbie.runtime import launcher, memory, threads
from fmmbie.runtime.checkpoint import Checkpoint
from fmmbie.runtime.communicator import Communicator, Result, Task

Progress = Callable[[str, int, int], None]

THREADS_FROM = 1500  # unknowns; on smaller matrices, threads only get in each other's way
PARTIAL_SUMS = 4  # each is as large as the whole sum, so a checkpoint keeps only a few


class Scheduler:
    """The ranks of one solve, and the account of what they did. All methods are collective."""

    def __init__(
        self,
        communicator: Communicator | None = None,
        checkpoint: Checkpoint | None = None,
        progress: Progress | None = None,
    ) -> None:
        memory.keep_temporaries()
        self.communicator = communicator or Communicator.alone()
        self.checkpoint = checkpoint
        self.progress = progress if self.communicator.rank == 0 else None
        self.neighbours = launcher.ranks_on_node(self.communicator.comm)
        self.threads = threads.fair_share(self.neighbours)
        self.seconds: dict[str, float] = defaultdict(float)
        self._stage = "other"
        self._rounds: list[dict[str, Any]] = []
        self._shared: dict[str, float] = defaultdict(float)
        self._busy, self._sent = 0.0, 0
        self._in_task = False

    def threads_for(self, unknowns: int) -> int:
        return self.threads if unknowns >= THREADS_FROM else 1

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Book the time spent inside to `name`, and not to any stage around it."""
        outer, self._stage, start = self._stage, name, perf_counter()
        self._tell(0, 1)
        try:
            yield
        finally:
            spent, self._stage = perf_counter() - start, outer
            self.seconds[name] += spent
            if outer != "other":
                self.seconds[outer] -= spent

    def map(
        self,
        function: Callable[[Task], Result],
        tasks: Sequence[Task],
        costs: Sequence[float] | None = None,
        inputs: Callable[[Task], tuple[object, ...]] | None = None,
        at_hand: Callable[[Task], bool] | None = None,
    ) -> list[Result]:
        """`function` of each task, computed on one rank and known to all.

        Tasks with `inputs` return a tuple of arrays, which a checkpoint files under those inputs.
        Tasks that ranks have `at_hand` go to them, if that is fairly even.
        A round that starts inside a task stays on that task's rank.
        """
        if self._in_task:
            return [self._run(function, task, inputs) for task in tasks]
        start, mine = perf_counter(), self.communicator.share([1.0] * len(tasks) if costs is None else costs)
        if at_hand and self.communicator.size > 1:
            held = self.communicator.gather([i for i, task in enumerate(tasks) if at_hand(task)])
            even = max(map(len, held)) <= 1.5 * -(-len(tasks) // self.communicator.size)
            if even and sorted(i for part in held for i in part) == list(range(len(tasks))):
                mine = held[self.communicator.rank]

        def run() -> dict[int, tuple[Result, float, int]]:
            done = {}
            for i in mine:
                self._in_task, begun = True, perf_counter()
                try:
                    result = self._run(function, tasks[i], inputs)
                finally:
                    self._in_task = False
                done[i] = result, perf_counter() - begun, _size(result)
                self._tell(len(done) * len(tasks) // len(mine), len(tasks))
            return done

        merged = {i: entry for part in self.communicator.collect(run) for i, entry in part.items()}
        entries = [merged[i] for i in range(len(tasks))]
        self._busy += sum(entries[i][1] for i in mine)
        self._sent += sum(entries[i][2] for i in mine) * (self.communicator.size - 1)
        size = sum(entry[2] for entry in entries)
        self._rounds.append({"stage": self._stage, "tasks": [entry[1] for entry in entries], "bytes": size})
        self._shared[self._stage] += perf_counter() - start
        return [entry[0] for entry in entries]

    def sum(
        self,
        add: Callable[[Task, Array], None],
        tasks: Sequence[Task],
        shape: tuple[int, ...],
        costs: Sequence[float] | None = None,
        inputs: tuple[object, ...] = (),
        at_hand: Callable[[Task], bool] | None = None,
    ) -> Array:
        """Let each task add to its rank's complex array, then add those up by an MPI reduction.

        With `inputs`, a checkpoint files a few partial sums under them.
        """
        if not (self.checkpoint and inputs) or self._in_task:
            return self._reduce(add, tasks, shape, costs, at_hand)
        total = np.zeros(shape, complex)
        for part in chunks(len(tasks), -(-len(tasks) // PARTIAL_SUMS)):
            name = self._file(*inputs, part)
            saved = self.agree(self.checkpoint.load(name) if self.communicator.rank == 0 else None)
            if saved is None:
                saved = (self._reduce(add, tasks[part], shape, costs and costs[part], at_hand),)
                if self.communicator.rank == 0:
                    self.checkpoint.save(name, saved)
            total += saved[0]
        return total

    def _reduce(
        self, add: Any, tasks: Sequence[Any], shape: tuple[int, ...], costs: Any, at_hand: Any
    ) -> Array:
        total = np.zeros(shape, complex)
        self.map(lambda task: add(task, total), tasks, costs, at_hand=at_hand)
        if self._in_task:
            return total
        start = perf_counter()
        total = self.communicator.sum(total)
        self._shared[self._stage] += perf_counter() - start
        self._rounds[-1]["bytes"] += total.nbytes
        self._sent += total.nbytes * (self.communicator.size > 1)
        return total

    def agree(self, value: Result) -> Result:
        """Rank 0's value, for a decision that rounding must not let the ranks take differently."""
        return value if self._in_task else self.communicator.broadcast(value)

    def profile(self) -> dict[str, Any]:
        peaks, sent, busy = zip(
            *self.communicator.gather((memory.peak(), self._sent, self._busy)), strict=True
        )
        serial = {
            name: max(0.0, spent - self._shared[name])
            for name, spent in self.seconds.items()
            if name != "total"
        }
        return {
            "peak_bytes": list(peaks),
            "sent_bytes": list(sent),
            "busy_seconds": list(busy),
            "serial_seconds": serial,
            "rounds": [entry for entry in self._rounds if entry["tasks"]],
        }

    def _run(self, function: Callable[[Any], Any], task: Any, inputs: Callable[[Any], Any] | None) -> Any:
        if not (self.checkpoint and inputs):
            return function(task)
        name = self._file(*inputs(task))
        result = self.checkpoint.load(name)
        if result is None:
            result = function(task)
            self.checkpoint.save(name, result)
        return result

    def _file(self, *inputs: object) -> str:
        return Checkpoint.name(self._stage, *inputs)

    def _tell(self, done: int, total: int) -> None:
        if self.progress and not self._in_task:
            self.progress(self._stage, done, total)


def _size(item: object) -> int:
    """The bytes in the arrays that `item` holds."""
    if isinstance(item, np.ndarray):
        return item.nbytes
    if isinstance(item, list | tuple):
        return sum(map(_size, item))
    return _size(list(vars(item).values())) if hasattr(item, "__dataclass_fields__") else 0
