"""Block tridiagonal systems, by Gaussian elimination with partial pivoting across the blocks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from fmmbie.numerics.arrays import Array
from fmmbie.numerics.dense import LU, lu_of


@dataclass(frozen=True)
class Tridiagonal:
    """Step t factors block column t in the block rows t and t + 1, and leaves `upper[t]` to its right.

    A leading part of a regular system may be singular, so pivots are taken from both block rows.
    """

    panels: list[LU]
    upper: list[Array]  # in the block columns t + 1 and t + 2

    @classmethod
    def of(cls, blocks: Mapping[tuple[int, int], Array]) -> "Tridiagonal":
        """From the blocks (t, s) with |t - s| ≤ 1."""
        count, panels, upper = 1 + max(blocks)[0], [], []
        rows = np.hstack([blocks[0, s] for s in range(min(2, count))])
        for t in range(count):
            if t + 1 < count:
                below = np.hstack([blocks[t + 1, s] for s in range(t, min(t + 3, count))])
                rows = np.vstack([np.pad(rows, ((0, 0), (0, below.shape[1] - rows.shape[1]))), below])
            width = len(blocks[t, t])
            panels.append(lu_of(np.array(rows[:, :width], order="F")))
            finished, rows = _eliminated(panels[-1], rows[:, width:])
            upper.append(finished)
        return cls(panels, upper)

    def solve(self, rhs: Sequence[Array]) -> list[Array]:
        """By block row, each (rows, columns)."""
        parts, pending = [], rhs[0]
        for panel, following in zip(self.panels, [*rhs[1:], rhs[0][:0]], strict=True):
            finished, pending = _eliminated(panel, np.vstack([pending, following]))
            parts.append(finished)
        for t in reversed(range(len(parts))):
            known = np.vstack([parts[t][:0], *parts[t + 1 : t + 3]])
            triangle = self.panels[t][0][: len(parts[t])]
            parts[t] = blas.ztrsm(1, triangle, parts[t] - self.upper[t] @ known)
        return parts


def _eliminated(panel: LU, rows: Array) -> tuple[Array, Array]:
    """The pivots' rows and the others, after the row operations that factored the `panel`."""
    (packed, swaps), width = panel, panel[0].shape[1]
    if rows.size:
        rows = lapack.zlaswp(rows, swaps)
    finished = blas.ztrsm(1, packed[:width], rows[:width], lower=True, diag=True)
    return finished, rows[width:] - packed[width:] @ finished
