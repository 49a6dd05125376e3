"""Interpolative decomposition: a few of a matrix's columns stand for all of them."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack, solve_triangular

from fmmbie.arrays import Array

PIVOTED_QR_UP_TO = 400  # columns; beyond that its matrix-vector work loses to a sketch and LU
QR_BLOCK = 32


@dataclass(frozen=True)
class Skeleton:
    """matrix[:, dropped] ≈ matrix[:, kept] @ weights."""

    kept: Array
    dropped: Array
    weights: Array

    @classmethod
    def of(cls, matrix: Array, accuracy: float) -> "Skeleton":
        """Keep columns until each of the others is matched to `accuracy` times the longest."""
        count = matrix.shape[1]
        if not matrix.size:
            return cls(np.arange(0), np.arange(count), np.zeros((0, count), complex))
        if len(matrix) > count:
            matrix = _triangle(matrix)
        if count <= PIVOTED_QR_UP_TO:
            packed, order = lapack.zgeqp3(matrix, lwork=(count + 1) * QR_BLOCK)[:2]
            triangle, order = np.triu(packed), order - 1
            left = np.abs(np.diagonal(triangle))
        else:
            order = _pivots(matrix)
            triangle = _triangle(matrix[:, order])
            left = np.sqrt(np.cumsum(np.abs(triangle[::-1]) ** 2, axis=0).max(axis=1))[::-1]
        rank = np.count_nonzero(left > accuracy * left[0])
        weights = solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:], check_finite=False)
        return cls(order[:rank].astype(int), order[rank:].astype(int), weights)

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


def _triangle(matrix: Array) -> Array:
    """R of the QR factorisation."""
    size = min(matrix.shape)
    return np.triu(lapack.zgeqrt(min(QR_BLOCK, size), matrix)[0][:size])


def _pivots(matrix: Array) -> Array:
    """Columns by falling importance: partial pivoting on random mixtures of the rows finds them."""
    mixture = np.random.default_rng(0).standard_normal((len(matrix), len(matrix)))
    sketch = (mixture @ np.ascontiguousarray(matrix, complex).view(float)).view(complex)
    swaps = lapack.zgetrf(sketch.T, overwrite_a=True)[1]
    return lapack.dlaswp(np.arange(matrix.shape[1], dtype=float)[:, None], swaps)[:, 0].astype(int)
