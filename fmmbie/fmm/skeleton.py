"""Interpolative decomposition: a few of a matrix's columns stand for all of them."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack, solve_triangular

from fmmbie.numerics.arrays import Array

PIVOTED_QR_UP_TO = 2**16  # entries; beyond that its matrix-vector work loses to LU and a plain QR
FIRST_SKETCH = 96  # rows: a quarter more than the rank of a smooth stretch of boundary at full accuracy
SKETCH_SHARE = 0.8  # a rank is trusted up to this share of the sketch's rows
GROWTH = 1.6  # of a sketch that was too small
QR_BLOCK = 32


@dataclass(frozen=True)
class Skeleton:
    """matrix[:, dropped] ≈ matrix[:, kept] @ weights."""

    kept: Array
    dropped: Array
    weights: Array

    @classmethod
    def of(cls, matrix: Array, accuracy: float) -> "Skeleton":
        """Keep columns until each of the others is matched to `accuracy` times the longest.

        A few random mixtures of the rows have the same relations among their columns as all the rows.
        """
        sketch, rows = matrix[:0].astype(complex), max(FIRST_SKETCH, min(matrix.shape) // 4)
        while True:
            sketch = np.concatenate([sketch, mixed(matrix, rows - len(sketch), (rows,))])
            if skeleton := cls.of_sketch(sketch, accuracy):
                return skeleton
            rows = int(GROWTH * rows)

    @classmethod
    def of_sketch(cls, sketch: Array, accuracy: float) -> "Skeleton | None":
        """As `of`, from such mixtures; None if they are too few to tell."""
        rows, count = sketch.shape
        if not sketch.any():
            return cls(np.arange(0), np.arange(count), np.zeros((0, count), complex))
        triangle, order, left = _pivoted(sketch, sketch.size <= PIVOTED_QR_UP_TO)
        # Each column that is fitted uses up a row, and makes what is left look smaller.
        left *= rows / (rows - np.arange(len(left)))
        rank = np.count_nonzero(np.minimum.accumulate(left) > accuracy * left[0])
        if rank > SKETCH_SHARE * rows:
            return None
        weights = solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:], check_finite=False)
        return cls(order[:rank], order[rank:], weights)

    @property
    def arrays(self) -> tuple[Array, Array, Array]:
        return self.kept, self.dropped, self.weights

    def gather(self, strengths: Array) -> Array:
        """Strengths on the kept columns that act like `strengths` on all."""
        return strengths[self.kept] + self.weights @ strengths[self.dropped]

    def spread(self, values: Array) -> Array:
        """The transpose of `gather`: values on all columns from those on the kept ones."""
        result = np.empty((len(self.kept) + len(self.dropped), *values.shape[1:]), complex)
        result[self.kept], result[self.dropped] = values, self.weights.T @ values
        return result

    def spread_onto(self, values: Array, total: Array) -> None:
        """Add `spread(values)` to `total`."""
        total[self.kept] += values
        total[self.dropped] += self.weights.T @ values


def mixed(matrix: Array, rows: int, seed: tuple[int, ...]) -> Array:
    """That many random mixtures of the rows."""
    mixture = np.random.default_rng(seed).standard_normal((rows, len(matrix)))
    return (mixture @ np.ascontiguousarray(matrix, complex).view(float)).view(complex)


def _pivoted(sketch: Array, greedily: bool) -> tuple[Array, Array, Array]:
    """R of a pivoted QR factorisation, the columns' order, and the longest column left at each step."""
    size, count = min(sketch.shape), sketch.shape[1]
    if greedily:
        packed, order = lapack.zgeqp3(sketch, lwork=(count + 1) * QR_BLOCK)[:2]
        return packed, order.astype(int) - 1, np.abs(np.diagonal(packed))
    # On rows that are random mixtures, partial pivoting finds the important columns too.
    order = pivot_rows(sketch.T)
    triangle = np.triu(lapack.zgeqrt(min(QR_BLOCK, size), sketch[:, order])[0][:size])
    return triangle, order, np.sqrt(np.cumsum(np.abs(triangle[::-1]) ** 2, axis=0).max(axis=1))[::-1]


def pivot_rows(matrix: Array) -> Array:
    """The rows in the order in which Gaussian elimination takes them."""
    swaps = lapack.zgetrf(matrix)[1]
    return lapack.dlaswp(np.arange(len(matrix), dtype=float)[:, None], swaps)[:, 0].astype(int)
