"""Where points lie in relation to panels: near which, how far, and on which side."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np
from scipy.spatial import cKDTree

from fmmbie.geometry.panels import Panels
from fmmbie.geometry.points import Points
from fmmbie.numerics.arrays import Array, dot, least_in_groups, spans

BRUTE_FORCE = 30_000  # below this many pairs, comparing all of them beats building a tree
SKIN = 0.96  # in panel lengths over the order: over half the widest gap between nodes, and its sagitta
SMOOTH = 1e-9  # radians: a joint where the tangent turns by less is no corner
CLEARANCE = 4e-15  # in panel lengths: the least distance at which a point has a definite side
CORNER_DEPTH = 100  # the field 2⁻¹⁰⁰ panels from a corner is that at the corner, even where it goes like √r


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


@dataclass(frozen=True)
class Place:
    """For each point: the body that it is in (or -1), and whether it is on a boundary or a corner.

    `points` has those on a boundary moved just outside it.
    """

    body: Array
    on_boundary: Array
    on_corner: Array
    points: Points

    @classmethod
    def join(cls, parts: Sequence["Place"]) -> "Place":
        body, on_boundary, on_corner = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("body", "on_boundary", "on_corner")
        )
        return cls(body, on_boundary, on_corner, Points.join([part.points for part in parts]))


@dataclass(frozen=True)
class Outline:
    """The closed curves of several bodies. `body[p]` ascends.

    `corner[p]` says that p starts in the middle of a corner zone. A weak corner has no zone.
    """

    panels: Panels
    body: Array
    corner: Array

    @classmethod
    def of(cls, bodies: Sequence[Panels], corners: Sequence[Array] = ()) -> "Outline":
        """From each body's panels, and for each of those whether it starts at a corner."""
        body = np.repeat(np.arange(len(bodies)), [len(panels) for panels in bodies])
        return cls(
            Panels.join(bodies), body, np.concatenate(corners) if corners else np.zeros(len(body), bool)
        )

    @classmethod
    def join(cls, parts: Sequence[tuple["Outline", float]]) -> "Outline":
        """Several outlines as one, each moved along x, with their bodies numbered on."""
        firsts = np.cumsum([0, *(part.body[-1] + 1 for part, _ in parts)])
        return cls(
            Panels.join([part.panels.shifted(shift) for part, shift in parts]),
            np.concatenate([part.body + first for (part, _), first in zip(parts, firsts, strict=False)]),
            np.concatenate([part.corner for part, _ in parts]),
        )

    @cached_property
    def first_panel(self) -> Array:
        """Of each body, and then the total."""
        return np.searchsorted(self.body, np.arange(self.body[-1] + 2))

    @cached_property
    def corner_zones(self) -> Array:
        """(corners, 4): the two panels before each corner and the two after it."""
        after = np.flatnonzero(self.corner)
        before = self.preceding[after]
        return np.column_stack([self.preceding[before], before, after, self.following[after]])

    @cached_property
    def turns(self) -> Array:
        """The angle by which the tangent turns at each panel's start."""
        ends = self.panels.velocities(np.array([-1.0, 1.0]))
        return np.abs(np.angle(ends[:, 0] / ends[self.preceding, 1]))

    @cached_property
    def weak_corner(self) -> Array:
        """Which panels start at a corner that has no zone."""
        return (self.turns > SMOOTH) & ~self.corner

    @cached_property
    def following(self) -> Array:
        after = np.arange(1, len(self.body) + 1)
        last = after == np.searchsorted(self.body, self.body, side="right")
        return np.where(last, np.searchsorted(self.body, self.body), after)

    @cached_property
    def preceding(self) -> Array:
        return np.argsort(self.following)

    @cached_property
    def polyline(self) -> tuple[Array, Array]:
        """The two ends of each segment through the nodes and the panels' ends, order + 1 to a panel."""
        panels = self.panels
        path = np.column_stack([panels.start.z, panels.nodes.z.reshape(-1, panels.order), panels.end.z])
        return path[:, :-1].ravel(), path[:, 1:].ravel()

    def locate(self, points: Points, slack: Array) -> Place:
        """A point within `slack` of a boundary counts as on it."""
        z, panels = points.z, self.panels
        body = self.enclosing(z)
        on_boundary, on_corner = np.zeros((2, len(z)), bool)
        spacing = np.repeat(SKIN / panels.order * panels.lengths, panels.order) + slack.max(initial=0)
        point, node = within(z, panels.nodes.z, spacing)
        if not len(point):
            return Place(body, on_boundary, on_corner, points)
        # A nearest foot may lie just past the end of the panel whose node was near.
        panel, place = np.divmod(node, panels.order)
        first, last = place == 0, place == panels.order - 1
        point = np.concatenate([point, point[first], point[last]])
        panel = np.concatenate([panel, self.preceding[panel[first]], self.following[panel[last]]])
        point, panel = np.divmod(np.unique(point * len(panels) + panel), len(panels))
        feet = Feet.find(panels, panel, points[point])
        best = least_in_groups(point, np.abs(feet.gap))
        point, panel, t, gap = point[best], panel[best], feet.t[best], feet.gap[best]

        after = np.where(t > 0, self.following[panel], panel)
        from_joint = points[point] - panels.start[after]
        cornered = (self.corner | self.weak_corner)[after] & (np.abs(from_joint) <= slack[point])
        normal = np.where(cornered | (np.abs(t) == 1), self._bisectors[after], feet.normal[best])
        height = dot(gap, normal)
        least = CLEARANCE * np.minimum(
            panels.lengths[panel], np.where(self.corner[after], abs(from_joint), np.inf)
        )
        on = cornered | (np.abs(gap) <= np.maximum(slack[point], least))
        body[point] = np.where((height < 0) & ~on, self.body[panel], -1)
        on_boundary[point], on_corner[point] = on, cornered

        anchor, offset = points.anchor.copy(), points.offset.copy()
        offset[point] += on * np.maximum(least - height, 0) * normal
        tips, after = point[cornered], after[cornered]
        corner = panels.start[after]
        depth = np.where(self.corner[after], 2.0**-CORNER_DEPTH, CLEARANCE)
        step = np.maximum(depth * panels.lengths[after], 1e-12 * np.abs(corner.offset))
        anchor[tips], offset[tips] = corner.anchor, corner.offset + step * normal[cornered]
        return Place(body, on_boundary, on_corner, Points(anchor, offset))

    def crossings(self) -> Array:
        """Points near which a body's polyline crosses itself."""
        a, b = self.polyline
        middle, half = (a + b) / 2, np.abs(b - a) / 2
        i, j = overlapping(middle, half, middle, half)
        own = self.body[i // (self.panels.order + 1)] == self.body[j // (self.panels.order + 1)]
        i, j = i[own], j[own]

        def straddles(i: Array, j: Array) -> Array:
            first, second = (((end[j] - a[i]) / (b - a)[i]).imag for end in (a, b))
            return (first * second < 0) & (np.minimum(abs(first), abs(second)) > 1e-9)

        return middle[i[straddles(i, j) & straddles(j, i)]]

    def enclosing(self, z: Array) -> Array:
        """The body whose polyline winds round each point, from the crossings of a ray to the right."""
        a, b = self.polyline
        order = np.argsort(z.imag)
        low, high = (np.searchsorted(z.imag[order], end(a.imag, b.imag)) for end in (np.minimum, np.maximum))
        segment, place = spans(low, high - low)
        point, a, b = order[place], a[segment], b[segment]
        crossed = a.real + (z.imag[point] - a.imag) / (b - a).imag * (b - a).real > z.real[point]
        turns = crossed * np.sign((b - a).imag) * (self.body[segment // (self.panels.order + 1)] + 1)
        return np.bincount(point, turns, len(z)).astype(int) - 1

    @cached_property
    def _bisectors(self) -> Array:
        """At each panel's start, the direction that is farthest from the body."""
        ends = self.panels.velocities(np.array([-1.0, 1.0]))
        tangent = ends[:, 0] / np.abs(ends[:, 0]) + (ends[:, 1] / np.abs(ends[:, 1]))[self.preceding]
        return -1j * tangent / np.abs(tangent)


def _xy(z: Array) -> Array:
    return np.column_stack([z.real, z.imag])
