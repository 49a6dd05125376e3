"""QR factorisation with column pivoting.

A factorisation is the upper triangle R, the columns' order, and the longest column left at each step.
"""

import numpy as np
from scipy.linalg import blas, lapack

from fmmbie.numerics.arrays import Array
from fmmbie.numerics.dense import order_after

BLOCK = 48


def plain_qr(matrix: Array) -> tuple[Array, Array, Array]:
    """By LAPACK, which spends half its work in matrix-vector products. Below R lie its reflectors."""
    if not matrix.any():
        return matrix, np.arange(matrix.shape[1]), np.zeros(0)
    packed, order = lapack.zgeqp3(matrix, lwork=(matrix.shape[1] + 1) * BLOCK)[:2]
    return packed, order.astype(int) - 1, np.abs(np.diagonal(packed))


def blocked_qr(sketch: Array, enough: float) -> tuple[Array, Array, Array]:
    """By matrix products, until the longest column has shrunk by the factor `enough`.

    The rows must be random mixtures. A few of them then show a whole block of pivots (Martinsson,
    Quintana-Ortí, Heavner and van de Geijn, 2017).
    """
    work, size = np.array(sketch, complex, order="C"), min(sketch.shape)
    free, order = np.arange(work.shape[1]), np.zeros(0, int)
    squares = _squares(work)
    least = enough**2 * squares.max()
    while len(order) < size and squares.max() > least:
        rest, count = work[len(order) :], min(BLOCK, size - len(order))
        places = pivot_rows(rest[:count, free].T)[:count]
        pivots, free = free[places], np.delete(free, places)
        _reflect(rest, pivots)
        order, squares = np.append(order, pivots), _squares(rest[count:])
    triangle = work[: len(order)]
    left = np.cumsum(np.abs(triangle[::-1]) ** 2, axis=0) + squares
    order = np.append(order, free)
    return triangle[:, order], order, np.sqrt(left.max(axis=1))[::-1]


def pivot_rows(matrix: Array) -> Array:
    """The rows in the order in which Gaussian elimination takes them."""
    return order_after(lapack.zgetrf(matrix)[1], len(matrix))


def _reflect(matrix: Array, pivots: Array) -> None:
    """Apply the Householder reflections that make the columns `pivots` a triangle."""
    count = len(pivots)
    packed, factor, _ = lapack.zgeqrt(count, matrix[:, pivots])
    vectors = np.tril(packed, -1) + np.eye(*packed.shape)
    weights = (vectors @ factor).conj().T @ matrix
    blas.zgemm(-1, weights.T, vectors.T, 1, matrix.T, overwrite_c=True)
    matrix[:, pivots] = np.triu(packed)


def _squares(matrix: Array) -> Array:
    parts = matrix.view(float)
    return np.einsum("ij,ij->j", parts, parts).reshape(-1, 2).sum(axis=1)
