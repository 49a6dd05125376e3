"""Bloch phases, with u(x + L e₁) = exp(iβ) u(x), and their diffraction orders."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import cosdg, sindg

from fmmbie.numerics.arrays import EPSILON, Array

NEAR_GRAZING = 1e-3  # farther off, the root magnifies rounding too little to matter
NEAREST_GRAZING = 1e-34  # an order this close to grazing differs from a grazing one by its root: rounding


@dataclass(frozen=True)
class Bloch:
    """β with `right` = kL - β and `left` = kL + β, each modulo 2π.

    An order grazes where one of those two vanishes, and the answer then goes like its root. They are
    kept apart from β so that they keep their relative accuracy.
    """

    beta: Array
    right: Array
    left: Array

    @classmethod
    def of_direction(cls, phase: complex, degrees: Array) -> "Bloch":
        """β = kL cos θ, for `phase` = kL."""
        half = np.fmod(degrees, 360) / 2
        right, left = 2 * phase * sindg(half) ** 2, 2 * phase * cosdg(half) ** 2
        return cls(wrap(phase * cosdg(2 * half)), wrap(right), wrap(left))

    @classmethod
    def rounded(cls, phase: complex, degrees: Array) -> tuple[Array, "Bloch"]:
        """Which directions have an order near grazing, and their phases were k rounded the other way."""
        bloch = cls.of_direction(phase, degrees)
        these = np.flatnonzero(np.minimum(np.abs(bloch.right), np.abs(bloch.left)) < NEAR_GRAZING)
        return these, cls.of_direction(phase * (1 + 2 * EPSILON), degrees[these])

    @classmethod
    def at(cls, phase: complex, beta: Array) -> "Bloch":
        return cls(wrap(beta), wrap(phase - beta), wrap(phase + beta))

    def __len__(self) -> int:
        return len(self.beta)

    def __add__(self, other: "Bloch") -> "Bloch":
        """These phases, then the other's."""
        return Bloch(
            np.append(self.beta, other.beta),
            np.append(self.right, other.right),
            np.append(self.left, other.left),
        )

    def __getitem__(self, index: Any) -> "Bloch":
        return Bloch(self.beta[index], self.right[index], self.left[index])

    @property
    def keys(self) -> list[bytes]:
        """A name for each phase."""
        return [pair.tobytes() for pair in np.column_stack([self.right, self.left])]

    def orders(self, phase: complex, numbers: Array) -> tuple[Array, Array]:
        """L times the wavenumbers along and across the row of those orders, each (phases, orders).

        Along, it is β + 2πl. Across, it is the root of (kL)² minus its square, with Im ≥ 0.
        """
        along = self.beta[:, None] + 2 * np.pi * numbers
        across = np.ones(along.shape, complex)
        for small, whole in ((self.right[:, None], phase - along), (self.left[:, None], phase + along)):
            factor = off_grazing(small) + 2 * np.pi * np.round((whole - small).real / (2 * np.pi))
            across *= np.sqrt(factor.real + 1j * np.abs(factor.imag))
        return along, across


def wrap(angle: Any) -> Array:
    """Bring the real part into [-π, π]."""
    return angle - 2 * np.pi * np.round(np.real(angle) / (2 * np.pi))


def off_grazing(delta: Array) -> Array:
    return np.where(np.abs(delta) < NEAREST_GRAZING, 1j * NEAREST_GRAZING, delta)
