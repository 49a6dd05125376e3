"""Closed curves of proxies round a cluster. Its field on one fixes its field everywhere beyond."""

from dataclasses import dataclass

import numpy as np

from fmmbie.fmm.tree import Cluster
from fmmbie.geometry.points import Points
from fmmbie.numerics.arrays import Array

# A ring's distance from its cluster, in radii. A wide ring keeps low ranks, but takes in many points.
WIDE = 1.4, 0.95  # for a leaf that has nothing so near
ROUND = 0.6
TIGHT = 0.22  # in a crowd; this ring follows the cluster's box


@dataclass(frozen=True)
class Ring:
    """The points that lie `radius` from the box `centre` ± `half`, which for a circle is one point.

    It passes `gap` from the cluster.
    """

    centre: complex
    half: complex
    radius: float
    gap: float
    proxies: int

    @classmethod
    def round(cls, cluster: Cluster, k: float, accuracy: float, distance: float = ROUND) -> "Ring":
        """With twice as many proxies as the order of the last multipole that matters."""
        digits, size, gap = -np.log10(accuracy), k * cluster.radius, distance * cluster.radius
        order = np.hypot(size + 1.8 * digits ** (2 / 3) * np.cbrt(size), digits / np.log10(1 + distance))
        return cls(cluster.centre, 0j, cluster.radius + gap, gap, 2 * int(order + 2))

    @classmethod
    def tight(cls, cluster: Cluster, k: float, accuracy: float) -> "Ring":
        """With two proxies to the shortest wave that crosses the gap."""
        gap, half = TIGHT * cluster.radius, cluster.half
        length = 4 * (half.real + half.imag) + 2 * np.pi * gap
        return cls(cluster.centre, half, gap, gap, int(length / np.pi * np.hypot(k, np.log(accuracy) / gap)))

    def beyond(self, z: Array) -> Array:
        """How far outside the ring each point is."""
        z = z - self.centre
        x, y = np.abs(z.real) - self.half.real, np.abs(z.imag) - self.half.imag
        return np.hypot(np.maximum(x, 0), np.maximum(y, 0)) - self.radius

    def is_clear(self, centres: Array, radii: Array, reach: float) -> bool:
        """Whether all these disks lie outside the ring, and farther than `reach` from the cluster."""
        room = radii + max(reach - self.gap, 0)
        near = np.abs(centres.real - self.centre.real) <= room + (self.half.real + self.radius)
        return bool((self.beyond(centres[near]) > room[near]).all())

    @property
    def points(self) -> Points:
        """Evenly spaced along four quarter circles and the sides between them."""
        half, quarter = self.half, np.pi / 2 * self.radius
        marks = np.cumsum([0, *[quarter, 2 * half.real, quarter, 2 * half.imag] * 2])
        corners = np.repeat([half, -half.conjugate(), -half, half.conjugate(), half], 2)[:-1]
        angles = np.pi / 2 * ((np.arange(9) + 1) // 2)
        way = marks[-1] * np.arange(self.proxies) / self.proxies
        offsets = np.interp(way, marks, corners) + self.radius * np.exp(1j * np.interp(way, marks, angles))
        return Points.around(self.centre, offsets)
