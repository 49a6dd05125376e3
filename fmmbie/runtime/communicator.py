"""Ranks that work together. Every message passes through here; without MPI there is one rank."""

import os
import pickle
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn, TypeVar

import numpy as np

from fmmbie.numerics.arrays import Array
from fmmbie.runtime import launcher

Task = TypeVar("Task")
Result = TypeVar("Result")

# Called with an exception that a task raised on this rank, before the other ranks hear of it.
# A program that would rather abort at once than let them finish their tasks sets it.
on_error: Callable[[Exception], None] | None = None


@dataclass(frozen=True)
class Communicator:
    """All methods are collective: every rank calls them, in the same order."""

    comm: Any = None

    @classmethod
    def alone(cls) -> "Communicator":
        return cls()

    @classmethod
    def of(cls, comm: Any = None) -> "Communicator":
        """The ranks of `comm`; by default the world, if there is any sign of one."""
        if isinstance(comm, Communicator):
            return comm
        return cls(launcher.world() if comm is None else comm)

    @property
    def rank(self) -> int:
        return 0 if self.comm is None else self.comm.rank

    @property
    def size(self) -> int:
        return 1 if self.comm is None else self.comm.size

    def gather(self, item: Any) -> list[Any]:
        """Every rank's item, on every rank."""
        if self.size == 1:
            return [item]
        from mpi4py.util import pkl5  # plain allgather stops at 2 GB

        return pkl5.Intracomm(self.comm).allgather(item)

    def broadcast(self, item: Any) -> Any:
        """Rank 0's item."""
        return item if self.size == 1 else self.comm.bcast(item)

    def sum(self, array: Array) -> Array:
        """The sum of the ranks' arrays, by an MPI reduction."""
        if self.size > 1:
            array = np.ascontiguousarray(array)
            self.comm.Allreduce(launcher.mpi_module().IN_PLACE, array)
        return array

    def share(self, costs: Sequence[float]) -> list[int]:
        """This rank's tasks. The dearest task left always goes to the least loaded rank."""
        loads, mine = np.zeros(self.size), []
        for task in np.argsort(-np.asarray(costs, float), kind="stable").tolist():
            rank = int(loads.argmin())
            loads[rank] += max(costs[task], 1e-300)
            if rank == self.rank:
                mine.append(task)
        return sorted(mine)

    def collect(self, work: Callable[[], Result]) -> list[Result]:
        """Run `work` on each rank and gather the results. If it raises on one, it raises on all."""
        if self.size == 1:
            return [work()]
        outcome: tuple[Any, Exception | None]
        try:
            outcome = work(), None
        except Exception as error:
            if on_error:
                on_error(error)
            outcome = None, _portable(error)
        outcomes = self.gather(outcome)
        for _, failure in outcomes:
            if failure:
                raise failure
        return [result for result, _ in outcomes]

    def map(self, function: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
        """`function` of each task, computed on one rank and known to all."""
        mine = self.share([1.0] * len(tasks))
        parts = self.collect(lambda: {i: function(tasks[i]) for i in mine})
        results = {i: result for part in parts for i, result in part.items()}
        return [results[i] for i in range(len(tasks))]

    def split(self, groups: int) -> tuple[int, "Communicator"]:
        """Divide into at most `groups` groups; return this rank's number and its communicator."""
        group = self.rank % groups
        return group, self if self.size == 1 else Communicator(self.comm.Split(group, self.rank))

    def abort(self, status: int) -> NoReturn:
        """End every rank now. Not collective."""
        if self.size > 1:
            self.comm.Abort(status)
        os._exit(status)


def _portable(error: Exception) -> Exception:
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error
