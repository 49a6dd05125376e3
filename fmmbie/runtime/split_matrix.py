"""A matrix that no rank holds whole."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fmmbie.numerics.arrays import Array
from fmmbie.runtime.communicator import Communicator


@dataclass(frozen=True)
class SplitMatrix:
    """Each row is on one rank. This rank has the `values` of those numbered `rows`."""

    height: int
    rows: Array
    values: Array

    @classmethod
    def absent(cls, height: int, width: int) -> "SplitMatrix":
        """On a rank that holds no part of it."""
        return cls(height, np.zeros(0, int), np.zeros((0, width), complex))

    @classmethod
    def share_of(cls, whole: Array, communicator: Communicator) -> "SplitMatrix":
        """This rank's run of rows, each flattened. Only those are read, so `whole` may lie in a file."""
        own = communicator.run_of(len(whole))
        values = np.array(whole[own]).reshape(own.stop - own.start, math.prod(whole.shape[1:]))
        return cls(len(whole), np.arange(own.start, own.stop), values)

    @property
    def shape(self) -> tuple[int, int]:
        return self.height, self.values.shape[1]

    def __matmul__(self, matrix: Array) -> "SplitMatrix":
        """Times a matrix that every rank has. No message is needed."""
        return SplitMatrix(self.height, self.rows, self.values @ matrix)

    def columns(self, chosen: slice | Array) -> "SplitMatrix":
        return SplitMatrix(self.height, self.rows, self.values[:, chosen])

    def between(self, start: int, stop: int) -> "SplitMatrix":
        """The rows from `start` to `stop`."""
        inside = (self.rows >= start) & (self.rows < stop)
        return SplitMatrix(stop - start, self.rows[inside] - start, self.values[inside])


def assemble(matrices: Sequence[SplitMatrix], communicator: Communicator) -> list[Array]:
    """Each matrix whole, on every rank, by one reduction. Collective."""
    ends = np.cumsum([0, *(height * width for height, width in (matrix.shape for matrix in matrices))])
    total = np.zeros(ends[-1], complex)
    wholes = [
        total[start:stop].reshape(m.shape) for m, start, stop in zip(matrices, ends, ends[1:], strict=False)
    ]
    for whole, matrix in zip(wholes, matrices, strict=True):
        whole[matrix.rows] = matrix.values
    communicator.sum(total)
    return wholes
