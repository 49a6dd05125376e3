"""The poles of a matrix function F, from its samples, as the eigenvalues of a block Loewner pencil.

A scalar denominator cannot tell a double pole from two near ones. Here each has a residue of rank one, so a
degenerate pole comes out once for each of its modes, and as accurately as a simple one.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from fmmbie.numerics.arrays import Array


@dataclass(frozen=True)
class Poles:
    """The pole at `places[p]` has the residue `shapes[p]` ⊗ `couplings[p]`. Couplings have length 1."""

    places: Array
    shapes: Array
    couplings: Array

    @classmethod
    def of(cls, x: Array, values: Array, noise: float) -> "Poles":
        """From `values` (samples, rows, columns), each with the relative error `noise`."""
        right, left = slice(0, None, 2), slice(1, None, 2)
        sizes = np.linalg.norm(values, axis=(1, 2))
        # A sample counts less if it is large, or close to another, since both magnify its error.
        gaps = np.sort(np.abs(x[:, None] - x), axis=1)[:, 1]
        trust = np.sqrt(gaps) / np.maximum(1, sizes / np.median(sizes))
        cauchy = trust[left, None] * trust[right] / (x[left, None] - x[right])

        def divided_differences(f: Array) -> Array:
            blocks = cauchy[:, :, None, None] * (f[left, None] - f[right])
            return blocks.swapaxes(1, 2).reshape(len(cauchy) * f.shape[1], -1)

        plain, shifted = divided_differences(values), divided_differences(x[:, None, None] * values)
        _, singular, rows = linalg.svd(
            np.vstack([plain, shifted]), full_matrices=False, lapack_driver="gesvd"
        )
        rank = max(1, int(np.sum(singular > noise * np.median(sizes))))
        columns = linalg.svd(np.hstack([plain, shifted]), full_matrices=False, lapack_driver="gesvd")[0]
        inward, outward = rows[:rank].conj().T, columns[:, :rank].conj().T
        mass = outward @ plain @ inward
        places, duals, vectors = linalg.eig(outward @ shifted @ inward, mass, left=True)
        finite = np.isfinite(places)
        duals, vectors = duals[:, finite].conj().T, vectors[:, finite]

        # F(x) = W (shifted - x plain)⁻¹ V, where W and V hold the right and the left samples.
        couplings = duals @ outward @ (trust[left, None, None] * values[left]).reshape(-1, values.shape[2])
        shapes = np.hstack(list(trust[right, None, None] * values[right])) @ inward @ vectors
        lengths = np.linalg.norm(couplings, axis=1)
        factors = -lengths / np.einsum("pi,ip->p", duals @ mass, vectors)
        return cls(places[finite], (shapes * factors).T, couplings / lengths[:, None])

    def within(self, radius: float) -> "Poles":
        """Those that lie within `radius` of the origin; or the nearest, if none does."""
        kept = np.abs(self.places) <= max(radius, np.abs(self.places).min(initial=np.inf))
        return Poles(self.places[kept], self.shapes[kept], self.couplings[kept])
