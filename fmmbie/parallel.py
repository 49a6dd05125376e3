"""Ranks that work together. Every MPI call stands here; without MPI a team has one member."""

import os
import pickle
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NoReturn, TypeVar

import numpy as np

from fmmbie.arrays import Array

Task = TypeVar("Task")
Result = TypeVar("Result")

# How launchers announce the number of ranks: Open MPI, MPICH and its kin, and Slurm's srun.
SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
RANK_VARIABLES = ("PMIX_RANK", "PMI_RANK", "PALS_RANKID")

# Called with an exception that a task raised on this rank, before the other ranks hear of it.
# A program that would rather abort at once than let them finish their tasks sets it.
on_error: Callable[[Exception], None] | None = None


@cache
def _mpi() -> Any:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError):
        return None
    return MPI


def mpi_description() -> str | None:
    mpi = _mpi()
    return mpi and " ".join(mpi.Get_library_version().splitlines()[0].strip("\0").split())


def _announced_size() -> int:
    sizes = (os.environ.get(name, "") for name in SIZE_VARIABLES)
    return next((int(size) for size in sizes if size.isdigit()), 1)


def launcher_mismatch() -> str | None:
    """What is wrong, if a launcher started several copies that MPI does not join up."""
    announced = _announced_size()
    if announced > 1 and (_mpi() is None or _mpi().COMM_WORLD.size == 1):
        library = mpi_description() or "no MPI library"
        return (
            f"the launcher started {announced} ranks, but each is alone with {library}; "
            "use the launcher of the MPI library that mpi4py loads"
        )
    return None


@dataclass(frozen=True)
class Team:
    """All methods are collective: every rank calls them, in the same order."""

    comm: Any = None

    @classmethod
    def alone(cls) -> "Team":
        return cls()

    @classmethod
    def of(cls, comm: Any = None) -> "Team":
        """The ranks of `comm`; by default the world, if there is any sign of one."""
        if isinstance(comm, Team):
            return comm
        launched = _announced_size() > 1 or any(name in os.environ for name in RANK_VARIABLES)
        if comm is None and (launched or "mpi4py.MPI" in sys.modules) and _mpi():
            comm = _mpi().COMM_WORLD
        return cls(comm)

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
            self.comm.Allreduce(_mpi().IN_PLACE, array)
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

    def split(self, groups: int) -> tuple[int, "Team"]:
        """Divide into at most `groups` teams; return this rank's group and its team."""
        group = self.rank % groups
        return group, self if self.size == 1 else Team(self.comm.Split(group, self.rank))

    def abort(self, status: int) -> NoReturn:
        """End every rank now. Not collective."""
        if self.size > 1:
            self.comm.Abort(status)
        os._exit(status)


def ranks_on_node(team: Team) -> int:
    """How many ranks of the whole job share this machine."""
    for name in ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "MV2_COMM_WORLD_LOCAL_SIZE"):
        if os.environ.get(name, "").isdigit():
            return int(os.environ[name])
    if team.size == 1:
        return 1
    names = team.gather(_mpi().Get_processor_name())
    return names.count(names[team.rank])


def _portable(error: Exception) -> Exception:
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error
