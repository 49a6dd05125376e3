"""Where points lie in relation to panels: near which, and how far."""

from dataclasses import dataclass
from itertools import chain

import numpy as np
from scipy.spatial import cKDTree

from fmmbie.geometry.panels import Panels
from fmmbie.geometry.points import Points
from fmmbie.numerics.arrays import Array, dot

BRUTE_FORCE = 30_000  # below this many pairs, comparing all of them beats building a tree


def within(points: Array, centres: Array, radii: Array) -> tuple[Array, Array]:
    """Each pair (point, disk) where the point lies in the disk."""
    if len(points) * len(centres) <= BRUTE_FORCE:
        disk, point = np.nonzero(np.abs(points - centres[:, None]) <= radii[:, None])
        return point, disk
    xy, where = _xy(points), _xy(centres)
    # A few points of a long boundary must not cost a search for each of its panels.
    disks = np.flatnonzero(np.maximum(xy.min(axis=0) - where, where - xy.max(axis=0)).max(axis=1) <= radii)
    tree = cKDTree(xy, leafsize=32, balanced_tree=False, compact_nodes=False)
    found = tree.query_ball_point(where[disks], radii[disks], return_sorted=False)
    counts = np.fromiter(map(len, found), int, len(found))
    return np.fromiter(chain.from_iterable(found), int, counts.sum()), np.repeat(disks, counts)


def overlapping(a: Array, a_radii: Array, b: Array, b_radii: Array) -> tuple[Array, Array]:
    """Each pair of disks, one about `a` and one about `b`, that meet."""
    i, j = np.concatenate([within(a, b, 2 * b_radii), within(b, a, 2 * a_radii)[::-1]], axis=1)
    i, j = np.divmod(np.unique(i * len(b) + j), len(b))
    meet = np.abs(a[i] - b[j]) <= a_radii[i] + b_radii[j]
    return i[meet], j[meet]


@dataclass(frozen=True)
class Feet:
    """The nearest point of a panel to a target: its parameter, the unit normal, and target - foot."""

    t: Array
    normal: Array
    gap: Array

    @classmethod
    def find(cls, panels: Panels, panel: Array, targets: Points) -> "Feet":
        start, end = panels.start[panel], panels.end[panel]
        t = np.clip(2 * ((targets - start) / (end - start)).real - 1, -1, 1)
        t_before, slope_before = np.full((2, len(t)), np.nan)
        moving = np.arange(len(t))
        for _ in range(12):
            here = t[moving]
            foot, velocity = panels.follow(panel[moving], here)
            slope, curve = dot(targets[moving] - foot, velocity), np.abs(velocity) ** 2
            with np.errstate(all="ignore"):  # the secant takes in the curvature, which matters far away
                secant = (slope_before[moving] - slope) / (here - t_before[moving])
            curve = np.where(np.isfinite(secant), np.maximum(secant, curve / 4), curve)
            t_before[moving], slope_before[moving], t[moving] = (
                here,
                slope,
                np.clip(here + slope / curve, -1, 1),
            )
            if not len(moving := moving[np.abs(t[moving] - here) >= 1e-9]):
                break
        foot, velocity = panels.follow(panel, t)
        gap = np.select([t == -1, t == 1], [targets - start, targets - end], targets - foot)
        return cls(t, -1j * velocity / np.abs(velocity), gap)


def _xy(z: Array) -> Array:
    return np.column_stack([z.real, z.imag])
