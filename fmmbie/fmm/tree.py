"""One rank's part of a binary tree of clusters: a few whole subtrees."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fmmbie.numerics.arrays import Array

ONE_LEAF = 768  # up to here a dense block is quicker to build and factor than a tree
LEAF = 224  # a leaf keeps some 60 unknowns at full accuracy, so smaller ones would not shrink
LONG_CURVE = 2**17  # unknowns; its leaves' blocks would be half of all memory, so they are cut once more
SLANT = 1e-6  # of a cut between ranks, so that it can divide a wall that lies along it
FEWEST_ROOTS = 4  # on all ranks together; compressing them further costs more than it saves at the top

Homes = list[tuple[Array, Array]]


@dataclass(frozen=True)
class Cluster:
    """A run of the rank's unknowns, with a box and a disk round it. `children` index the tree."""

    centre: complex
    half: complex  # half the box's width and height
    radius: float
    children: tuple[int, ...]
    members: slice
    height: int


@dataclass(frozen=True)
class Tree:
    """Each cluster comes after its children. A vector on this rank holds the `unknowns`, in that order."""

    clusters: list[Cluster]
    roots: list[int]
    unknowns: Array

    @classmethod
    def build(cls, points: Array, nesting: Sequence[Array], rank: int, ranks: int) -> "Tree":
        """The subtrees of one of that many `ranks`, which get about equal numbers of points.

        `nesting` labels groups of points, coarsest first. A group stays whole while it is small beside
        its cluster, since cutting through one raises the ranks.
        """
        homes = [_homes(points, labels) for labels in nesting]
        longest = np.bincount(nesting[0]).max() if nesting else len(points)
        leaf = ONE_LEAF if len(points) <= ONE_LEAF else LEAF if longest < LONG_CURVE else LEAF // 2
        clusters: list[Cluster] = []
        unknowns = _share(points, homes, rank, ranks)

        def halve(members: slice) -> tuple[slice, slice]:
            own = unknowns[members]
            first = _along(points, homes, own) < 0
            if first.all() or not first.any():
                first = np.arange(len(own)) < len(own) // 2
            unknowns[members] = np.concatenate([own[first], own[~first]])
            cut = members.start + int(first.sum())
            return slice(members.start, cut), slice(cut, members.stop)

        def grow(members: slice) -> int:
            z = points[unknowns[members]]
            children = tuple(map(grow, halve(members))) if len(z) > leaf else ()
            # A leaf's disk turns with its points, so that congruent leaves can share their skeletons.
            centre = _box(z)[0] if children else z.mean()
            half = complex(np.abs((z - centre).real).max(), np.abs((z - centre).imag).max())
            height = 1 + max((clusters[child].height for child in children), default=-1)
            clusters.append(Cluster(centre, half, float(np.abs(z - centre).max()), children, members, height))
            return len(clusters) - 1

        def plant(members: slice, roots: int) -> list[int]:
            if roots >= FEWEST_ROOTS or members.stop - members.start <= leaf:
                return [grow(members)]
            return [root for half in halve(members) for root in plant(half, 2 * roots)]

        return cls(clusters, plant(slice(0, len(unknowns)), ranks) if len(unknowns) else [], unknowns)


def _share(points: Array, homes: Homes, rank: int, ranks: int) -> Array:
    """Halve the ranks again and again, and cut the points in the same proportion."""
    members = np.arange(len(points))
    while ranks > 1 and len(members):
        place, lower = _along(points, homes, members, SLANT), ranks // 2
        cut = len(members) * lower // ranks
        middle = np.partition(place, cut)[cut]
        first = min(place < middle, place <= middle, key=lambda side: abs(side.sum() - cut))
        members, rank, ranks = (
            (members[first], rank, lower) if rank < lower else (members[~first], rank - lower, ranks - lower)
        )
    return members


def _along(points: Array, homes: Homes, members: Array, slant: float = 0.0) -> Array:
    """Where some points, or their small groups, stand along the longer side of their box, from its middle."""
    z = points[members]
    sides = _box(z)[1]
    for home, extent in reversed(homes):
        z = np.where(extent[members] < 0.6 * max(sides.real, sides.imag), home[members], z)
    middle, sides = _box(z)
    z = (z - middle) * complex(1, slant)
    return z.real if sides.real >= sides.imag else z.imag


def _box(z: Array) -> tuple[complex, complex]:
    low, high = complex(z.real.min(), z.imag.min()), complex(z.real.max(), z.imag.max())
    return (low + high) / 2, high - low


def _homes(points: Array, labels: Array) -> tuple[Array, Array]:
    """For each point, the centre and the diameter of its group. `labels` ascend from 0."""
    centres = (np.bincount(labels, points.real) + 1j * np.bincount(labels, points.imag)) / np.bincount(labels)
    radii = np.maximum.reduceat(
        np.abs(points - centres[labels]), np.searchsorted(labels, np.arange(len(centres)))
    )
    return centres[labels], 2 * radii[labels]
