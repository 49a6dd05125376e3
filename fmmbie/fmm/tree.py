"""A binary tree of clusters of unknowns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fmmbie.numerics.arrays import Array

ONE_LEAF = 768  # up to here a dense block is quicker to build and factor than a tree
LEAF = 224  # a leaf keeps some 60 unknowns at full accuracy, so smaller ones would not shrink


@dataclass(frozen=True)
class Cluster:
    """A disk and the unknowns in it. Only a leaf lists them; `children` index the tree."""

    centre: complex
    radius: float
    children: tuple[int, ...]
    members: Array
    height: int


def build(points: Array, nesting: Sequence[Array] = ()) -> list[Cluster]:
    """The clusters, each after its children.

    `nesting` labels groups of points, coarsest first. A group stays whole while it is small beside
    its cluster, since cutting through one raises the ranks.
    """
    homes = [_homes(points, labels) for labels in nesting]
    leaf = ONE_LEAF if len(points) <= ONE_LEAF else LEAF
    tree: list[Cluster] = []

    def grow(members: Array) -> int:
        z = points[members]
        centre, sides = _box(z)
        radius = float(np.abs(z - centre).max())
        children: tuple[int, ...] = ()
        if len(members) > leaf:
            for home, extent in reversed(homes):
                z = np.where(extent[members] < 0.6 * max(sides.real, sides.imag), home[members], z)
            middle, sides = _box(z)
            first = (z - middle).real < 0 if sides.real >= sides.imag else (z - middle).imag < 0
            if first.all() or not first.any():
                first = np.arange(len(z)) < len(z) // 2
            children = grow(members[first]), grow(members[~first])
        height = 1 + max((tree[child].height for child in children), default=-1)
        tree.append(Cluster(centre, radius, children, members[:0] if children else members, height))
        return len(tree) - 1

    grow(np.arange(len(points)))
    return tree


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
