"""A matrix that no rank holds whole."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fmmbie.numerics.arrays import Array
from fmmbie.runtime.communicator import Communicator


@dataclass(frozen=True)
class SplitMatrix:
    """The sum of one block from each rank. This rank's is `values`, in those `rows` and `columns`."""

    shape: tuple[int, int]
    rows: Array
    columns: Array
    values: Array

    @classmethod
    def absent(cls, height: int, width: int) -> "SplitMatrix":
        """On a rank that holds no part of it."""
        return cls((height, width), np.zeros(0, int), np.zeros(0, int), np.zeros((0, 0), complex))

    @classmethod
    def of_rows(cls, height: int, rows: Array, values: Array) -> "SplitMatrix":
        return cls((height, values.shape[1]), rows, np.arange(values.shape[1]), values)

    @classmethod
    def share_of(cls, whole: Array, communicator: Communicator) -> "SplitMatrix":
        """This rank's run of rows, each flattened. Only those are read, so `whole` may lie in a file."""
        start, stop = (
            len(whole) * rank // communicator.size for rank in (communicator.rank, communicator.rank + 1)
        )
        values = np.array(whole[start:stop]).reshape(stop - start, math.prod(whole.shape[1:]))
        return cls.of_rows(len(whole), np.arange(start, stop), values)

    def __matmul__(self, matrix: Array) -> "SplitMatrix":
        """Times a matrix that every rank has. No message is needed."""
        return SplitMatrix.of_rows(self.shape[0], self.rows, self.values @ matrix[self.columns])

    def of_columns(self, part: slice) -> "SplitMatrix":
        inside = (self.columns >= part.start) & (self.columns < part.stop)
        shape = self.shape[0], part.stop - part.start
        return SplitMatrix(shape, self.rows, self.columns[inside] - part.start, self.values[:, inside])

    def between(self, start: int, stop: int) -> "SplitMatrix":
        """The rows from `start` to `stop`."""
        inside = (self.rows >= start) & (self.rows < stop)
        return SplitMatrix(
            (stop - start, self.shape[1]), self.rows[inside] - start, self.columns, self.values[inside]
        )


def assemble(matrices: Sequence[SplitMatrix], communicator: Communicator) -> list[Array]:
    """Each matrix whole, on every rank, by one reduction. Collective."""
    ends = np.cumsum([0, *(height * width for height, width in (matrix.shape for matrix in matrices))])
    total = np.zeros(ends[-1], complex)
    wholes = [
        total[start:stop].reshape(m.shape) for m, start, stop in zip(matrices, ends, ends[1:], strict=False)
    ]
    for whole, matrix in zip(wholes, matrices, strict=True):
        whole[np.ix_(matrix.rows, matrix.columns)] = matrix.values
    communicator.sum(total)
    return wholes
