"""Where points lie in relation to panels: near which, and how far."""

from dataclasses import dataclass
from itertools import chain

import numpy as np
from scipy.spatial import cKDTree

from fmmbie import compiled
from fmmbie.geometry.panels import Panels
from fmmbie.geometry.points import Points
from fmmbie.numerics import chebyshev
from fmmbie.numerics.arrays import Array, dot

FOOT_STEPS = 12  # of the secant method, at most
BRUTE_FORCE = 30_000  # below this many pairs, comparing all of them beats building a tree


def within(points: Array, centres: Array, radii: Array) -> tuple[Array, Array]:
    """Each pair (point, disk) where the point lies in the disk."""
    if len(points) * len(centres) <= BRUTE_FORCE:
        disk, point = (np.abs(points - centres[:, None]) <= radii[:, None]).nonzero()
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
    if len(a) * len(b) <= BRUTE_FORCE:
        i, j = (np.abs(a[:, None] - b) <= a_radii[:, None] + b_radii).nonzero()
        return i, j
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
        from_start, from_end = targets - start, targets - end
        local = targets.anchor - start.anchor + targets.offset
        t = (2 * (from_start / (end - start)).real - 1).clip(-1, 1)
        foot, velocity = _descend(panels.series[panel], panels.rate[panel], local, t)
        gap = np.where(t == -1, from_start, np.where(t == 1, from_end, local - foot))
        return cls(t, -1j * velocity / np.abs(velocity), gap)


def _descend(series: Array, rates: Array, targets: Array, t: Array) -> tuple[Array, Array]:
    """Move each `t` to the point of its series that is nearest its target. Return that, and the velocity."""
    if compiled.library():
        foot, velocity = np.empty((2, len(t)), complex)
        compiled.call("feet", *series.shape, rates.shape[1], series, rates, targets, t, foot, velocity)
        return foot, velocity
    t_before, slope_before = np.full((2, len(t)), np.nan)
    moving = np.arange(len(t))
    for _ in range(FOOT_STEPS):
        here = t[moving]
        foot, velocity = chebyshev.at_own(series[moving], here), chebyshev.at_own(rates[moving], here)
        slope, curve = dot(targets[moving] - foot, velocity), np.abs(velocity) ** 2
        with np.errstate(all="ignore"):  # the secant takes in the curvature, which matters far away
            secant = (slope_before[moving] - slope) / (here - t_before[moving])
        curve = np.where(np.isfinite(secant), np.maximum(secant, curve / 4), curve)
        t_before[moving], slope_before[moving] = here, slope
        t[moving] = np.clip(here + slope / curve, -1, 1)
        if not len(moving := moving[np.abs(t[moving] - here) >= 1e-9]):
            break
    return chebyshev.at_own(series, t), chebyshev.at_own(rates, t)


def _xy(z: Array) -> Array:
    return np.column_stack([z.real, z.imag])
