"""The inverse of a dense matrix whose rows are split among the ranks."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.linalg import blas, lapack

from fmmbie.numerics.arrays import Array, chunks
from fmmbie.numerics.dense import inverse_of, lu_of
from fmmbie.runtime.communicator import Communicator

PANEL = 96  # rows that one rank factors while the others wait; fewer would slow the products


@dataclass(frozen=True)
class SplitInverse:
    """Each rank holds some rows of A⁻¹. Laid end to end, the rows that the ranks hold are `order`."""

    rows: Array
    order: Array
    communicator: Communicator

    @classmethod
    def of(cls, rows: Array, communicator: Communicator) -> "SplitInverse":
        """From each rank's run of the rows of A, which is overwritten. Collective.

        Gauss–Jordan elimination with partial pivoting works on Aᵀ, a panel of columns at a time. Unlike LU
        it keeps every rank busy to the end, and leaves a solve that is one product and one message.
        """
        size = rows.shape[1]
        if communicator.size == 1:
            return cls(inverse_of(rows), np.arange(size), communicator)
        columns, order = np.ascontiguousarray(rows).T, np.arange(size)
        firsts = np.cumsum([0, *communicator.gather(len(rows))])
        for owner, (first, stop) in enumerate(pairwise(firsts)):
            for part in chunks(stop - first, PANEL):
                mine, pivots = owner == communicator.rank, slice(first + part.start, first + part.stop)
                step = _eliminator(columns[:, part], pivots) if mine else None
                swapped, eliminator = communicator.broadcast(step, owner)
                moved = np.flatnonzero(swapped != np.arange(size))
                columns[moved], order = columns[swapped[moved]], order[swapped]
                if len(rows):
                    pivot_rows = np.asfortranarray(columns[pivots])
                    columns[pivots] = 0
                    blas.zgemm(1, eliminator, pivot_rows, 1, columns, overwrite_c=True)
                if mine:
                    columns[:, part] = eliminator
        return cls(columns.T, order, communicator)

    def solve(self, rhs: Array) -> Array:
        """A⁻¹ b on every rank, from each rank's run of the rows of b. Collective."""
        product = np.concatenate(
            self.communicator.gather(self.rows @ np.concatenate(self.communicator.gather(rhs)))
        )
        solution = np.empty_like(product)
        solution[self.order] = product
        return solution


def _eliminator(panel: Array, pivots: slice) -> tuple[Array, Array]:
    """The rows' new order, and the columns `pivots` of the matrix that turns the panel into unit vectors."""
    swapped = np.arange(len(panel))
    swaps = lu_of(panel[pivots.start :].copy(order="F"))[1]
    swapped[pivots.start :] = lapack.dlaswp(swapped[pivots.start :, None].astype(float), swaps)[:, 0]
    inverse = inverse_of(panel[swapped[pivots]])
    eliminator = np.asfortranarray(panel[swapped] @ -inverse)
    eliminator[pivots] = inverse
    return swapped, eliminator
