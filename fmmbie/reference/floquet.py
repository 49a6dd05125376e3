"""The inverse Floquet–Bloch transform (section 3.1), and sums of quasi-periodic fields."""

from dataclasses import dataclass

import numpy as np

from fmmbie.numerics.arrays import Array

SAME_BRANCH_POINT = 1e-14  # branch points nearer than this differ by rounding alone


def ifb_rule(k: float, period: float, n: int) -> tuple[Array, Array]:
    """`n` nodes α, and weights that sum to one, over a Brillouin zone.

    In units of 2π/L, the integrand has square roots at ±κ, where κ is the distance from k to an
    integer. Each of (-κ, κ) and (κ, 1 - κ) gets Gauss–Legendre nodes in θ, with α linear in cos θ.
    """
    unit = 2 * np.pi / period
    kappa = abs(k / unit - round(k / unit))
    spans = [(middle, half) for middle, half in ((0, kappa), (0.5, 0.5 - kappa)) if half > SAME_BRANCH_POINT]
    x, w = np.polynomial.legendre.leggauss(n // len(spans))
    theta = np.pi / 2 * (x + 1)
    nodes = np.concatenate([middle + half * np.cos(theta) for middle, half in spans])
    return unit * nodes, np.concatenate([np.pi / 2 * half * w * np.sin(theta) for _, half in spans])


@dataclass(frozen=True)
class BlochSum:
    """A sum of outgoing quasi-periodic fields. `value` and `flux` are (alphas, nodes of cell 0)."""

    alphas: Array
    value: Array
    flux: Array

    def __add__(self, other: "BlochSum") -> "BlochSum":
        pairs = (self.alphas, other.alphas), (self.value, other.value), (self.flux, other.flux)
        return BlochSum(*map(np.concatenate, pairs))

    def leap(self, distance: float) -> tuple[Array, Array]:
        """The value and the flux, each (nodes,), on the cell that lies `distance` to the right."""
        phases = np.exp(1j * self.alphas * distance)
        return phases @ self.value, phases @ self.flux
