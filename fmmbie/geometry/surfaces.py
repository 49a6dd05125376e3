"""One period of a layer's surface. Each runs from left to right, as a chain of smooth arcs.

Its first arc follows on its last, a period further on, so `corners` and `turns` mean what they do for a
closed curve.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fmmbie.errors import InputError
from fmmbie.geometry.curve import Curve, spline_arcs
from fmmbie.geometry.shapes import SAME_POINT, TAU, Shape, true_vertices
from fmmbie.numerics.arrays import Array

CLOSED = 1e-12  # relative to the coordinates: a profile that misses its period by less was rounded in print


@dataclass(frozen=True)
class Sine(Shape):
    """y = top + amplitude · cos(2πx / period), from x = 0."""

    top: float
    amplitude: float
    period: float

    @property
    def closed(self) -> bool:
        return False

    def position(self, arc: Array, t: Array) -> Array:
        return self.period * t + 1j * (self.top + self.amplitude * np.cos(TAU * t))

    def velocity(self, arc: Array, t: Array) -> Array:
        return self.period - 1j * TAU * self.amplitude * np.sin(TAU * t)


@dataclass(frozen=True)
class Profile(Curve):
    """Polynomial arcs: a flat surface, a polyline or a spline."""

    @property
    def closed(self) -> bool:
        return False

    @classmethod
    def flat(cls, top: float, period: float) -> "Profile":
        return cls(((complex(0, top), complex(period / 2)),), (False,))

    @classmethod
    def polyline(cls, z: Array, period: float) -> "Profile":
        """Through the points x + iy. Repeated ones, and those on a straight side, change nothing."""
        z, _ = _one_period("vertices", z, period)
        kept = true_vertices(z, period)
        if kept.sum() < 2:
            return cls.flat(z[0].imag, period)
        z = z[kept]
        following = np.append(z[1:], z[0] + period)
        return cls.of(np.column_stack([following + z, following - z]) / 2, [False] * len(z))

    @classmethod
    def spline(cls, z: Array, corners: Sequence[int], period: float) -> "Profile":
        """As `Curve.from_points`, and as smooth from one period to the next as within one."""
        z, index = _one_period("points", z, period)
        return cls.of(*spline_arcs(z, index, corners, period))

    def moved(self, by: complex) -> "Profile":
        return Profile(tuple((arc[0] + by, *arc[1:]) for arc in self.series), self.kinks)


def _one_period(key: str, z: Array, period: float) -> tuple[Array, Array]:
    """The points without repeats and without the last, moved to start in cell 0, and each one's new index."""
    size = max(np.abs(z).max(), period)
    if abs(z[-1] - z[0] - period) > CLOSED * size:
        ends = f"end at [{z[-1].real:.15g}, {z[-1].imag:.15g}]"
        wanted = f"[{z[0].real + period:.15g}, {z[0].imag:.15g}]"
        remedy = f"list them from left to right and end at {wanted}, or correct the period"
        raise InputError(key, f"{ends}, which is not one period to the right of the first; {remedy}")
    fresh = np.abs(np.diff(z, prepend=np.inf)) > SAME_POINT * size
    return z[fresh][:-1] - period * np.round(z[0].real / period), (np.cumsum(fresh) - 1) % (fresh.sum() - 1)
