"""Ranks in a grid: one direction splits a cell, and the other its source batches."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import numpy as np

from fmmbie.numerics.arrays import Array
from fmmbie.runtime.communicator import Communicator

UNKNOWNS_TO_A_RANK = 500  # with fewer, a rank's part of a cell hardly compresses


@dataclass(frozen=True)
class Seat:
    """This rank's place among those that work on the cells `kinds`, one after another.

    Each rank of `cell` holds its own part of a cell. Those of `batch` hold the same part, and solve for
    different right-hand sides.
    """

    kinds: list[int]
    cell: Communicator
    batch: Communicator

    @contextmanager
    def together(self) -> Iterator[None]:
        with self.batch.together(), self.cell.together():
            yield


@dataclass(frozen=True)
class Grid:
    """Groups of ranks, of which group g takes the cells `kinds[g]`. Each is `width` by `copies` ranks."""

    kinds: list[list[int]]
    width: int
    copies: int

    @classmethod
    def of(cls, sizes: dict[int, int], ranks: int) -> "Grid":
        """A cell is split as widely as it can be, since that alone divides its memory."""
        widest = min(ranks, ranks_for(max(sizes.values())))
        count = min(len(sizes), ranks // widest)
        copies = ranks // count // widest
        owners, kinds = deal(list(sizes.values()), count), np.array(list(sizes))
        width = ranks // count // copies if widest > 1 else 1
        return cls([kinds[owners == group].tolist() for group in range(count)], width, copies)

    def place(self, rank: int | Array) -> tuple[Array, Array, Array]:
        """A rank's group, its part of the cell, and its copy. A group past the last has no cells."""
        group, within = np.divmod(rank, self.width * self.copies)
        copy, part = np.divmod(within, self.width)
        return group, part, copy


def deal(costs: Sequence[float] | Array, count: int) -> Array:
    """The group of each task, if the dearest task left always goes to the least loaded group."""
    loads, owners = np.zeros(count), np.zeros(len(costs), int)
    for task in np.argsort(-np.asarray(costs, float), kind="stable").tolist():
        owners[task] = loads.argmin()
        loads[owners[task]] += max(costs[task], 1e-300)
    return owners


def ranks_for(unknowns: int) -> int:
    """The most ranks among which a cell is worth splitting."""
    return max(1, unknowns // UNKNOWNS_TO_A_RANK)


def grids(sizes: dict[int, int], ranks: int) -> list[Grid]:
    """One for the cells that are split, and one for those that stay whole. `sizes` are unknowns by kind."""
    classes = (
        {kind: size for kind, size in sizes.items() if (ranks_for(size) > 1) == split}
        for split in (True, False)
    )
    return [Grid.of(own, ranks) for own in classes if own]


@contextmanager
def seats(sizes: dict[int, int], communicator: Communicator) -> Iterator[Sequence[Seat]]:
    """This rank's seat in each grid. Collective."""
    with ExitStack() as stack:
        found = []
        for grid in grids(sizes, communicator.size):
            group, part, copy = map(int, grid.place(communicator.rank))
            cell, batch = (
                stack.enter_context(communicator.split(colour)) if count > 1 else communicator.this_rank()
                for colour, count in (
                    (group * grid.copies + copy, grid.width),
                    (group * grid.width + part, grid.copies),
                )
            )
            found.append(Seat(grid.kinds[group] if group < len(grid.kinds) else [], cell, batch))
        yield found
