"""Rational fits to many functions that share their poles, by the AAA algorithm.

`scipy.interpolate.AAA` fits one function. With one denominator for all, every output helps to place the
poles, and a fit is only its weights, whatever the number of outputs.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from fmmbie.numerics.arrays import Array

GOLDEN = (np.sqrt(5) - 1) / 2


def scattered(count: int) -> Array:
    """Points of (0, 1), of which the first n are evenly spread for every n, and have no symmetry."""
    return np.arange(1, count + 1) * GOLDEN % 1


@dataclass(frozen=True)
class Barycentric:
    """r(x) = Σ wⱼ fⱼ / (x - xⱼ) over Σ wⱼ / (x - xⱼ), for the samples j of the `support`."""

    support: Array
    nodes: Array
    weights: Array

    @classmethod
    def fit(cls, x: Array, values: Array, allowed: Array) -> "Barycentric":
        """Take samples into the support until the others are met. Both arrays are (samples, functions)."""
        typical = np.median(allowed, axis=0)
        # The least squares see only the functions' span, which has no more dimensions than there are samples.
        span = np.transpose(np.linalg.qr((values / typical).T, mode="r"))
        trust = (typical / allowed).min(axis=1)
        misfit = (np.abs(values - values.mean(axis=0)) / allowed).max(axis=1)
        support = np.zeros(0, int)
        while True:
            support = np.append(support, misfit.argmax())
            rest = np.setdiff1d(np.arange(len(x)), support)
            cauchy = trust[rest, None] / (x[rest, None] - x[support])
            loewner = (cauchy[:, None] * (span[rest, :, None] - span[support].T)).reshape(-1, len(support))
            lengths = np.linalg.norm(loewner, axis=0)
            lengths[lengths == 0] = 1
            weights = linalg.svd(np.linalg.qr(loewner / lengths, mode="r"))[2][-1].conj() / lengths
            fit = cls(support, x[support], weights / np.abs(weights).max())
            misfit = (np.abs(fit(x, values) - values) / allowed).max(axis=1)
            if misfit.max() <= 1 or len(rest) <= 1:
                return fit

    def __call__(self, x: Array, values: Array) -> Array:
        """(x, ...), from the `values` (samples, ...) of any functions at all the samples."""
        gaps = x[:, None] - self.nodes
        on_node = gaps == 0
        terms = np.where(on_node.any(axis=1)[:, None], on_node, self.weights / np.where(on_node, 1, gaps))
        return np.tensordot(terms / terms.sum(axis=1)[:, None], values[self.support], 1)

    def poles(self) -> Array:
        """The finite eigenvalues of an arrowhead pencil."""
        arrow = np.diag(np.append(0j, self.nodes))
        arrow[0, 1:], arrow[1:, 0] = self.weights, 1
        poles = linalg.eigvals(arrow, np.diag(np.append(0, np.ones(len(self.nodes)))))
        return poles[np.isfinite(poles)]
