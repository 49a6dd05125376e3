"""Ranks that work together. Every message passes through here; without MPI there is one rank."""

import os
import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any, NoReturn, TypeVar

import numpy as np

from fmmbie.numerics.arrays import Array, chunks
from fmmbie.runtime import launcher

Task = TypeVar("Task")
Result = TypeVar("Result")

MESSAGE_BYTES = 2**22  # a reduction goes in parts: MPI counts in 32 bits, and copies what it sums

# Called with an exception that a task raised on this rank, before the other ranks hear of it.
# A program that would rather abort at once than let them finish their tasks sets it.
on_error: Callable[[Exception], None] | None = None


@dataclass
class Traffic:
    """One rank's messages so far. A lone rank counts what it would receive among many."""

    seconds: float = 0.0  # waiting included
    sent: int = 0  # bytes of arrays
    received: int = 0


@dataclass(frozen=True)
class Communicator:
    """All methods are collective: every rank calls them, in the same order."""

    comm: Any = None
    traffic: Traffic = field(default_factory=Traffic, compare=False)  # shared with those split from it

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

    def with_new_traffic(self) -> "Communicator":
        return Communicator(self.comm)

    def this_rank(self) -> "Communicator":
        """This rank by itself. Not collective."""
        return Communicator(None, self.traffic)

    def run_of(self, count: int) -> slice:
        """This rank's even share of `range(count)`. Not collective."""
        return slice(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def runs(self, array: Array) -> list[Array]:
        """Every rank's even share of the rows. Not collective."""
        return np.split(array, len(array) * np.arange(1, self.size) // self.size)

    def gather(self, item: Any) -> list[Any]:
        """Every rank's item, on every rank."""
        with self._message(_size(item) * (self.size - 1)):
            items = [item] if self.size == 1 else self._objects().allgather(item)
        self.traffic.received += _size(items)
        return items

    def broadcast(self, item: Any, root: int = 0) -> Any:
        """The item of rank `root`."""
        with self._message(_size(item) * (self.size - 1) * (self.rank == root)):
            item = item if self.size == 1 else self._objects().bcast(item, root)
        self.traffic.received += _size(item)
        return item

    def exchange(self, items: Sequence[Any]) -> list[Any]:
        """Send `items[r]` to rank r, and return what each rank sent to this one."""
        if self.size == 1:
            return list(items)
        own, away = items[self.rank], [None if rank == self.rank else item for rank, item in enumerate(items)]
        with self._message(_size(away)):
            received = self._objects().alltoall(away)
        received[self.rank] = own
        return received

    def sum(self, array: Array) -> Array:
        """The sum of the ranks' arrays, by an MPI reduction. The argument may be overwritten."""
        self.traffic.received += array.nbytes
        if self.size == 1:
            return array
        array = np.ascontiguousarray(array)
        with self._message(array.nbytes):
            for part in chunks(array.size, MESSAGE_BYTES / array.itemsize):
                self.comm.Allreduce(launcher.mpi_module().IN_PLACE, array.reshape(-1)[part])
        return array

    def share(self, costs: Sequence[float]) -> list[int]:
        """This rank's tasks. The dearest task left always goes to the least loaded rank."""
        return np.flatnonzero(deal(costs, self.size) == self.rank).tolist()

    @contextmanager
    def together(self) -> Iterator[None]:
        """An exception on some ranks is raised on all, when the others next need a message or finish."""
        try:
            yield
        except Exception as error:
            if getattr(error, "raised_on", None) != id(self.comm):
                self._raise_together(error)
            raise
        self._raise_together()

    def collect(self, work: Callable[[], Result]) -> list[Result]:
        """Run `work` on each rank and gather the results. If it raises on one, it raises on all."""
        with self.together():
            try:
                result = work()
            except Exception as error:
                if on_error and self.size > 1:
                    on_error(error)
                raise
            return self.gather(result)

    @contextmanager
    def split(self, group: int) -> Iterator["Communicator"]:
        """The ranks that name the same `group`, in their order here."""
        if self.size == 1:
            yield self
            return
        self._raise_together()
        part = Communicator(self.comm.Split(group, self.rank), self.traffic)
        try:
            yield part
        finally:
            part.comm.Free()

    def abort(self, status: int) -> NoReturn:
        """End every rank now. Not collective."""
        if self.size > 1:
            self.comm.Abort(status)
        os._exit(status)

    @contextmanager
    def _message(self, sent: int) -> Iterator[None]:
        self._raise_together()
        start = perf_counter()
        yield
        self.traffic.seconds += perf_counter() - start
        self.traffic.sent += sent

    def _objects(self) -> Any:
        """The communicator, for Python objects of any size. Plain mpi4py stops at 2 GB."""
        from mpi4py.util import pkl5

        return pkl5.Intracomm(self.comm)

    def _raise_together(self, error: Exception | None = None) -> None:
        """Every message begins with this one, so a rank that has failed can meet the others anywhere."""
        if self.size == 1:
            return
        failures, start = np.array([error is not None], np.int32), perf_counter()
        self.comm.Allreduce(launcher.mpi_module().IN_PLACE, failures)
        self.traffic.seconds += perf_counter() - start
        if failures[0]:
            errors = self.comm.allgather(error and _portable(error))
            first = next(rank for rank, failure in enumerate(errors) if failure)
            raised = error if error and first == self.rank else errors[first]
            raised.raised_on = id(self.comm)  # type: ignore[union-attr]
            raise raised


def deal(costs: Sequence[float] | Array, ranks: int) -> Array:
    """The rank of each task, if the dearest task left always goes to the least loaded rank."""
    loads, owners = np.zeros(ranks), np.zeros(len(costs), int)
    for task in np.argsort(-np.asarray(costs, float), kind="stable").tolist():
        owners[task] = loads.argmin()
        loads[owners[task]] += max(costs[task], 1e-300)
    return owners


def _size(item: object) -> int:
    """The bytes in the arrays that `item` holds."""
    if isinstance(item, np.ndarray):
        return item.nbytes
    if isinstance(item, list | tuple | dict):
        return sum(map(_size, item.values() if isinstance(item, dict) else item))
    return _size(vars(item)) if hasattr(item, "__dataclass_fields__") else 0


def _portable(error: Exception) -> Exception:
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error
