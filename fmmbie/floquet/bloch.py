"""Bloch phases, with u(x + L e₁) = exp(iβ) u(x), and their diffraction orders."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import cosdg, sindg

from fmmbie.numerics.arrays import EPSILON, Array

NEAR_GRAZING = 1e-3  # farther off, the root magnifies rounding too little to matter
NEAREST_GRAZING = 1e-34  # an order this close to grazing differs from a grazing one by its root: rounding
UNLIT = 1e-300j  # in place of `right` or `left`: an order that grazes, and is known to carry nothing


@dataclass(frozen=True)
class Bloch:
    """β with `right` = kL - β and `left` = kL + β, each modulo 2π and shaped (phases, media).

    `phases` holds kL for each medium that runs along the row. An order grazes in a medium where one of
    those two vanishes, and the answer then goes like its root. They are kept apart from β so that they keep
    their relative accuracy.
    """

    phases: Array
    beta: Array
    right: Array
    left: Array

    @classmethod
    def of_direction(cls, phases: Array, media: Array, degrees: Array) -> "Bloch":
        """β = kL cos θ, for each direction in its own one of the `media`."""
        half, own = np.fmod(degrees, 360)[:, None] / 2, phases[media, None]
        right, left = 2 * own * sindg(half) ** 2, 2 * own * cosdg(half) ** 2
        beta, step = (own * cosdg(2 * half))[:, 0], phases - own
        return cls(phases, wrap(beta), wrap(step + right), wrap(step + left))

    @classmethod
    def rounded(cls, phases: Array, media: Array, degrees: Array) -> tuple[Array, "Bloch"]:
        """Which directions have an order near grazing, and their phases were k rounded the other way."""
        bloch = cls.of_direction(phases, media, degrees)
        grazing = (np.minimum(np.abs(bloch.right), np.abs(bloch.left)) < NEAR_GRAZING) & (phases != 0)
        these = np.flatnonzero(grazing.any(axis=1))
        moved = cls.of_direction(phases * (1 + 2 * EPSILON), media[these], degrees[these])
        # Another medium's index is rounded too.
        return these, moved.nudged(2 * EPSILON * phases * (phases != phases[media[these], None]))

    @classmethod
    def at(cls, phases: Array, beta: Array) -> "Bloch":
        return cls(phases, wrap(beta), wrap(phases - beta[:, None]), wrap(phases + beta[:, None]))

    def __len__(self) -> int:
        return len(self.beta)

    def __add__(self, other: "Bloch") -> "Bloch":
        """These phases, then the other's."""
        right, left = np.vstack([self.right, other.right]), np.vstack([self.left, other.left])
        return Bloch(self.phases, np.append(self.beta, other.beta), right, left)

    def __getitem__(self, index: Any) -> "Bloch":
        return Bloch(self.phases, self.beta[index], self.right[index], self.left[index])

    def nudged(self, step: Array | float) -> "Bloch":
        """The same β, were kL larger by a `step` that is too small to add to it."""
        return Bloch(self.phases, self.beta, self.right + step, self.left + step)

    def unlit(self, these: Array, within: float) -> "Bloch":
        """In `these` phases, mark the cover's orders that are `within` that of grazing as `UNLIT`."""
        chosen = these[:, None] & (np.arange(len(self.phases)) == 0)
        right, left = (np.where(chosen & (abs(own) < within), UNLIT, own) for own in (self.right, self.left))
        return Bloch(self.phases, self.beta, right, left)

    @property
    def keys(self) -> list[bytes]:
        """A name for each phase."""
        return [gaps.tobytes() for gaps in np.hstack([self.right, self.left])]

    def orders(self, medium: int, numbers: Array) -> tuple[Array, Array]:
        """L times the wavenumbers along and across the row of those orders, each (phases, orders).

        Along, it is β + 2πl. Across, it is the root of that medium's (kL)² minus its square, with Im ≥ 0.
        """
        along, phase = self.beta[:, None] + 2 * np.pi * numbers, self.phases[medium]
        across = np.ones(along.shape, complex)
        for gaps, whole in ((self.right, phase - along), (self.left, phase + along)):
            small = gaps[:, medium, None]
            factor = off_grazing(small) + 2 * np.pi * np.round((whole - small).real / (2 * np.pi))
            across *= np.sqrt(factor.real + 1j * np.abs(factor.imag))
        return along, across


def wrap(angle: Any) -> Array:
    """Bring the real part into [-π, π]."""
    return angle - 2 * np.pi * np.round(np.real(angle) / (2 * np.pi))


def off_grazing(delta: Array) -> Array:
    return np.where(np.abs(delta) < NEAREST_GRAZING, 1j * NEAREST_GRAZING, delta)
