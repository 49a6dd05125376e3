"""The skeletons of one rank's subtrees (Martinsson and Rokhlin).

Each cluster keeps a few of its columns that radiate like all of them, and a few of its rows from which the
others follow. A ring of proxies stands for everything that is not near. The ranks climb their trees
together, and between levels they tell each other only which unknowns they have kept.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fmmbie.fmm.skeleton import Skeleton
from fmmbie.fmm.tree import Cluster, Tree
from fmmbie.geometry.locate import overlapping
from fmmbie.geometry.points import Points
from fmmbie.numerics.arrays import Array, spans
from fmmbie.runtime.communicator import Communicator

RING = 1.6  # the proxies' radius over the cluster's: a wider ring has fewer proxies but more near points
ROWS, COLUMNS = SIDES = 0, 1

Disks = tuple[Array, Array]  # centres and radii


class Kernel(Protocol):
    """A square matrix whose entry (i, j) is a field from `points[j]` read at `points[i]`."""

    @property
    def points(self) -> Array: ...

    @property
    def reach(self) -> Array:
        """An entry may be anything at all within the reach of its row or its column."""

    @property
    def wavenumber(self) -> float: ...

    def block(self, rows: Array, columns: Array) -> Array:
        """Either the rows or the columns are all this rank's own."""

    def against(self, unknowns: Array, ring: Points, outgoing: bool) -> Array:
        """(proxies, unknowns): the fields of those columns on `ring`, or the ring's fields in those rows."""


@dataclass(frozen=True)
class Compression:
    """`skeletons[side][c]` acts on the unknowns of leaf c, or on those that c's children kept.

    An `open` cluster's skeletons hold for the world outside the matrix too.
    """

    tree: Tree
    skeletons: tuple[dict[int, Skeleton], dict[int, Skeleton]]
    kept: tuple[dict[int, Array], dict[int, Array]]
    open: Array

    def active(self, side: int, c: int) -> Array:
        """The unknowns on which the skeleton of cluster c acts."""
        cluster = self.tree.clusters[c]
        if cluster.children:
            return np.concatenate([self.kept[side][child] for child in cluster.children])
        return self.tree.unknowns[cluster.members]

    def hand_down(self, c: int, values: Array, out: Array, below: dict[int, Array]) -> None:
        """Give a leaf's `values` to its rows, or another cluster's to its children."""
        cluster = self.tree.clusters[c]
        if cluster.children:
            first, second = cluster.children
            cut = len(self.kept[ROWS][first])
            below[first], below[second] = values[:cut], values[cut:]
        else:
            out[cluster.members] = values

    def candidates(self, side: int) -> Array:
        """This rank's rows or columns through which the world outside sees all its others."""
        return np.concatenate([self.tree.unknowns[:0], *(self._seen(side, c) for c in self._exposed())])

    def to_candidates(self, x: Array) -> Array:
        """Strengths on `candidates(COLUMNS)` that radiate outwards like `x`."""

        def gather(c: int) -> Array:
            cluster = self.tree.clusters[c]
            parts = stack(cluster, x, {child: gather(child) for child in cluster.children})
            return self.skeletons[COLUMNS][c].gather(parts) if self.open[c] else parts

        return np.concatenate([x[:0], *map(gather, self._exposed())])

    def from_candidates(self, values: Array) -> Array:
        """All this rank's rows of a field from outside, from its `candidates(ROWS)`."""
        exposed = self._exposed()
        ends = np.cumsum([len(self._seen(ROWS, c)) for c in exposed], dtype=int)
        pending = dict(zip(exposed, np.split(values, ends), strict=False))
        rows = np.empty((len(self.tree.unknowns), *values.shape[1:]), complex)
        while pending:
            c, field = pending.popitem()
            self.hand_down(c, self.skeletons[ROWS][c].spread(field) if self.open[c] else field, rows, pending)
        return rows

    def _exposed(self) -> list[int]:
        """The highest open clusters, and the leaves that are below none."""

        def below(c: int) -> list[int]:
            children = self.tree.clusters[c].children
            return [c] if self.open[c] or not children else [i for child in children for i in below(child)]

        return [c for root in self.tree.roots for c in below(root)]

    def _seen(self, side: int, c: int) -> Array:
        return self.kept[side][c] if self.open[c] else self.active(side, c)


def stack(cluster: Cluster, x: Array, below: dict[int, Array]) -> Array:
    """A leaf's part of `x`, or what another cluster's children hold."""
    if cluster.children:
        return np.concatenate([below[child] for child in cluster.children])
    return x[cluster.members]


def compress(
    kernel: Kernel,
    tree: Tree,
    accuracy: float,
    communicator: Communicator,
    outside: Disks | None = None,
    advance: Callable[[float], None] = lambda share: None,
) -> Compression:
    """Collective. A cluster whose ring is clear of the disks `outside` is open."""
    clusters, reach = tree.clusters, np.zeros(len(tree.clusters))
    for c, cluster in enumerate(clusters):
        own = (
            reach[list(cluster.children)]
            if cluster.children
            else kernel.reach[tree.unknowns[cluster.members]]
        )
        reach[c] = own.max()
    heights, counts = zip(
        *communicator.gather((max((cluster.height for cluster in clusters), default=0), len(clusters))),
        strict=True,
    )
    is_open = _clear(tree, reach, outside) if outside and sum(counts) > 1 else np.zeros(len(clusters), bool)
    compression = Compression(tree, ({}, {}), ({}, {}), is_open)
    for height in range(max(heights) + 1):
        front = _Front.gather(compression, reach, height, communicator)
        for place, c in enumerate(front.own, front.first_own):
            if clusters[c].height != height:
                continue
            for side in SIDES:
                own = compression.active(side, c)
                skeleton = Skeleton.of(
                    front.interactions(kernel, place, side, own, is_open[c], accuracy), accuracy
                )
                compression.skeletons[side][c], compression.kept[side][c] = skeleton, own[skeleton.kept]
            advance(1 / len(clusters))
    return compression


@dataclass(frozen=True)
class _Front:
    """The highest clusters of all ranks, up to some height. This rank's are `own`, from `first_own` on.

    Cluster i has `counts[side][i]` unknowns still standing, which are laid end to end in `standing[side]`.
    """

    own: list[int]
    first_own: int
    centres: Array
    radii: Array
    reach: Array
    counts: tuple[Array, Array]
    standing: tuple[Array, Array]

    @classmethod
    def gather(
        cls, compression: Compression, reach: Array, height: int, communicator: Communicator
    ) -> "_Front":
        clusters, own, pending = compression.tree.clusters, [], list(compression.tree.roots)
        while pending:
            c = pending.pop()
            if clusters[c].height > height:
                pending += clusters[c].children
            else:
                own.append(c)
        standing = [
            [
                compression.kept[side][c] if clusters[c].height < height else compression.active(side, c)
                for c in own
            ]
            for side in SIDES
        ]
        everyones = communicator.gather(
            (
                np.array([clusters[c].centre for c in own], complex),
                np.array([clusters[c].radius for c in own]),
                reach[own],
                *(np.array(list(map(len, side)), int) for side in standing),
                *(np.concatenate([np.zeros(0, int), *side]) for side in standing),
            )
        )
        centres, radii, reaches, row_counts, column_counts, rows, columns = map(
            np.concatenate, zip(*everyones, strict=True)
        )
        first_own = sum(len(part[0]) for part in everyones[: communicator.rank])
        return cls(own, first_own, centres, radii, reaches, (row_counts, column_counts), (rows, columns))

    def interactions(
        self, kernel: Kernel, i: int, side: int, own: Array, is_open: bool, accuracy: float
    ) -> Array:
        """(others, own): all that the unknowns `own` of cluster i meet, through a ring if that is less."""
        others = np.arange(len(self.centres)) != i
        near = self._standing(1 - side, others & self._near(i, self.centres, self.radii, self.reach))
        near = near[self._near(i, kernel.points[near], 0, kernel.reach[near])]
        proxies, parts = _proxy_count(kernel.wavenumber * self.radii[i], accuracy), []
        if is_open or self.counts[1 - side][others].sum() - len(near) > proxies:
            radius = max(RING * self.radii[i], self.radii[i] + self.reach[i])
            ring = radius * np.exp(2j * np.pi * np.arange(proxies) / proxies)
            parts.append(kernel.against(own, Points.around(self.centres[i], ring), side == COLUMNS))
        else:
            near = self._standing(1 - side, others)
        parts.append(kernel.block(near, own) if side == COLUMNS else kernel.block(own, near).T)
        return np.concatenate(parts)

    def _standing(self, side: int, chosen: Array) -> Array:
        counts = self.counts[side]
        return self.standing[side][spans((np.cumsum(counts) - counts)[chosen], counts[chosen])[1]]

    def _near(self, i: int, centres: Array, radii: Array | float, reach: Array) -> Array:
        """Which of these disks meet the ring of cluster i, or come within reach of it."""
        clearance = np.maximum((RING - 1) * self.radii[i], np.maximum(self.reach[i], reach))
        return np.abs(centres - self.centres[i]) - radii <= self.radii[i] + clearance


def _clear(tree: Tree, reach: Array, outside: Disks) -> Array:
    """Which clusters have their rings, and those of all below them, clear of the disks."""
    centres = np.array([cluster.centre for cluster in tree.clusters], complex)
    radii = np.array([cluster.radius for cluster in tree.clusters])
    clear = np.ones(len(centres), bool)
    clear[overlapping(centres, np.maximum(RING * radii, radii + reach), outside[0], 2 * outside[1])[0]] = (
        False
    )
    for c, cluster in enumerate(tree.clusters):
        clear[c] &= clear[list(cluster.children)].all()
    return clear


def _proxy_count(size: float, accuracy: float) -> int:
    """Twice the order of the last multipole that matters on the ring of a cluster with kr = `size`."""
    digits = -np.log10(accuracy)
    return 2 * int(np.hypot(size + 1.8 * digits ** (2 / 3) * np.cbrt(size), digits / np.log10(RING)) + 2)
