"""A kernel-independent FMM on skeletons, planned once and applied to blocks of vectors.

Each cluster keeps a few of its columns that radiate like all of them, and a few of its rows from
which the others follow (Martinsson and Rokhlin). Siblings interact through those alone. A ring of
proxies stands for everything that is not near.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fmmbie.fmm.skeleton import Skeleton
from fmmbie.fmm.tree import Cluster, build
from fmmbie.geometry.points import Points
from fmmbie.numerics.arrays import Array
from fmmbie.runtime.scheduler import Scheduler

RING = 1.6  # the proxies' radius over the cluster's: a wider ring has fewer proxies but more near points
ROWS, COLUMNS = 0, 1


class Kernel(Protocol):
    """A square matrix whose entry (i, j) is a field from `points[j]` read at `points[i]`."""

    @property
    def points(self) -> Array: ...

    @property
    def reach(self) -> Array:
        """An entry may be anything at all within the reach of its row or its column."""

    @property
    def nesting(self) -> Sequence[Array]:
        """See `tree.build`."""

    @property
    def wavenumber(self) -> float: ...

    @property
    def label(self) -> str:
        """A fingerprint of the matrix, under which a checkpoint files its skeletons."""

    def block(self, rows: Array, columns: Array) -> Array: ...

    def against(self, unknowns: Array, ring: Points, outgoing: bool) -> Array:
        """(proxies, unknowns): the fields of those columns on `ring`, or the ring's fields in those rows."""


@dataclass(frozen=True)
class Plan:
    """`skeletons[side][c]` acts on the unknowns of leaf c, or on those that c's children kept."""

    tree: list[Cluster]
    skeletons: tuple[dict[int, Skeleton], dict[int, Skeleton]]
    kept: tuple[dict[int, Array], dict[int, Array]]
    blocks: list[tuple[Array, ...]]  # a leaf's own block, or the two between a cluster's children
    exposed: list[int]  # clusters that cover the unknowns: open ones, whose skeletons hold outside too
    open: Array

    def apply(self, x: Array) -> Array:
        """The matrix times a block (n, m)."""
        sent: dict[int, Array] = {}
        for c, cluster in enumerate(self.tree[:-1]):
            sent[c] = self.skeletons[COLUMNS][c].gather(stack(cluster, x, sent))
        y = np.empty(x.shape, complex)
        received: dict[int, Array] = {}
        for c, cluster in reversed(list(enumerate(self.tree))):
            field = self.local(c, stack(cluster, x, sent))
            if c in received:
                field += self.skeletons[ROWS][c].spread(received.pop(c))
            self.hand_down(ROWS, c, field, y, received)
        return y

    def local(self, c: int, strengths: Array) -> Array:
        """What the parts of cluster `c` send to each other."""
        if not self.tree[c].children:
            return self.blocks[c][0] @ strengths
        to_first, to_second = self.blocks[c]
        cut = to_second.shape[1]
        return np.concatenate([to_first @ strengths[cut:], to_second @ strengths[:cut]])

    def hand_down(self, side: int, c: int, values: Array, out: Array, below: dict[int, Array]) -> None:
        """Give a leaf's `values` to its unknowns, or another cluster's to its children."""
        cluster = self.tree[c]
        if cluster.children:
            first, second = cluster.children
            below[first], below[second] = np.split(values, [len(self.kept[side][first])])
        else:
            out[cluster.members] = values

    def candidates(self, side: int) -> Array:
        """The rows or columns through which the world outside sees all the others."""
        return np.concatenate(
            [self.kept[side][c] if self.open[c] else self.tree[c].members for c in self.exposed]
        )

    def to_candidates(self, x: Array) -> Array:
        """Strengths on `candidates(COLUMNS)` that radiate outwards like `x`."""

        def gather(c: int) -> Array:
            cluster = self.tree[c]
            parts = stack(cluster, x, {child: gather(child) for child in cluster.children})
            return self.skeletons[COLUMNS][c].gather(parts) if self.open[c] else parts

        return np.concatenate([gather(c) for c in self.exposed])

    def from_candidates(self, values: Array) -> Array:
        """All the rows of a field from outside, from its `candidates(ROWS)`."""
        sizes = [len(self.kept[ROWS][c] if self.open[c] else self.tree[c].members) for c in self.exposed]
        pending = dict(zip(self.exposed, np.split(values, np.cumsum(sizes)[:-1]), strict=True))
        y = np.empty((sum(len(cluster.members) for cluster in self.tree), *values.shape[1:]), complex)
        while pending:
            c, field = pending.popitem()
            self.hand_down(
                ROWS, c, self.skeletons[ROWS][c].spread(field) if self.open[c] else field, y, pending
            )
        return y


def stack(cluster: Cluster, x: Array, below: dict[int, Array]) -> Array:
    """A leaf's part of `x`, or what another cluster's children hold."""
    if cluster.children:
        return np.concatenate([below[child] for child in cluster.children])
    return x[cluster.members]


def plan(
    kernels: Sequence[Kernel],
    accuracy: float,
    scheduler: Scheduler,
    outside_disks: Sequence[tuple[Array, Array]] | None = None,
) -> list[Plan]:
    """Plan several kernels together, a level to each round of tasks.

    `outside_disks[i]` are the centres and radii of disks that kernel i will meet outside itself. A
    cluster whose ring is clear of them is open: its skeletons serve for them as well.
    """
    planners = [
        _Planner(kernel, accuracy, outside_disks[i] if outside_disks else None)
        for i, kernel in enumerate(kernels)
    ]
    for height in range(max((p.tree[-1].height for p in planners), default=0)):
        tasks = [(p, c, side) for p in planners for c in p.level(height) for side in (ROWS, COLUMNS)]
        costs = [p.cost(c, side) for p, c, side in tasks]
        found = scheduler.map(
            lambda t: t[0].compress(*t[1:]).arrays, tasks, costs, lambda t: t[0].inputs(*t[1:])
        )
        for (p, c, side), arrays in zip(tasks, found, strict=True):
            p.skeletons[side][c] = Skeleton(*arrays)
            p.kept[side][c] = p.active(side, c)[p.skeletons[side][c].kept]
    pairs = [(p, c) for p in planners for c in range(len(p.tree))]
    blocks = iter(
        scheduler.map(lambda t: t[0].blocks(t[1]), pairs, [len(p.active(ROWS, c)) ** 2 for p, c in pairs])
    )
    return [
        Plan(p.tree, p.skeletons, p.kept, [next(blocks) for _ in p.tree], p.exposed(), p.open)
        for p in planners
    ]


class _Planner:
    def __init__(self, kernel: Kernel, accuracy: float, outside_disks: tuple[Array, Array] | None) -> None:
        self.kernel, self.accuracy = kernel, accuracy
        self.tree = build(kernel.points, kernel.nesting)
        self.skeletons: tuple[dict[int, Skeleton], dict[int, Skeleton]] = {}, {}
        self.kept: tuple[dict[int, Array], dict[int, Array]] = {}, {}
        self.centres = np.array([cluster.centre for cluster in self.tree])
        self.radii = np.array([cluster.radius for cluster in self.tree])
        self.reach, self.open = np.zeros(len(self.tree)), np.zeros(len(self.tree), bool)
        for c, cluster in enumerate(self.tree):
            children = list(cluster.children)
            self.reach[c] = (self.reach[children] if children else kernel.reach[cluster.members]).max()
            if outside_disks and c < len(self.tree) - 1:
                centres, radii = outside_disks
                self.open[c] = self.open[children].all() and not self._near(c, centres, radii, radii).any()

    def level(self, height: int) -> list[int]:
        """Begin the round for clusters of this height, and return them."""
        front, pending = [], [len(self.tree) - 1]
        while pending:
            c = pending.pop()
            if self.tree[c].height > height:
                pending += self.tree[c].children
            else:
                front.append(c)
        self.front = np.array(front)
        self.standing = [
            {c: self.kept[s][c] if c in self.kept[s] else self.active(s, c) for c in front} for s in (0, 1)
        ]
        self.totals = [sum(map(len, standing.values())) for standing in self.standing]
        return [c for c in front if self.tree[c].height == height and len(front) > 1]

    def active(self, side: int, c: int) -> Array:
        cluster = self.tree[c]
        if cluster.children:
            return np.concatenate([self.kept[side][child] for child in cluster.children])
        return cluster.members

    def cost(self, c: int, side: int) -> float:
        """The entries of its matrix, and the work of factoring them."""
        own = len(self.active(side, c))
        others = self.totals[1 - side] - len(self.standing[1 - side][c])
        height = (
            self._proxy_count(c) + own / 2 if self.open[c] else min(others, self._proxy_count(c) + own / 2)
        )
        return own * height * (1 + own / 300)

    def inputs(self, c: int, side: int) -> tuple[object, ...]:
        return self.kernel.label, self.accuracy, side, bool(self.open[c]), self.active(side, c)

    def compress(self, c: int, side: int) -> Skeleton:
        kernel, own, standing = self.kernel, self.active(side, c), self.standing[1 - side]
        others, proxies = self.front[self.front != c], self._proxy_count(c)
        close = others[self._near(c, self.centres[others], self.radii[others], self.reach[others])]
        near = np.concatenate([own[:0], *(standing[i] for i in close)])
        near = near[self._near(c, kernel.points[near], 0, kernel.reach[near])]
        parts = []
        if self.open[c] or self.totals[1 - side] - len(standing[c]) - len(near) > proxies:
            ring = RING * self.radii[c] * np.exp(2j * np.pi * np.arange(proxies) / proxies)
            parts.append(kernel.against(own, Points.around(self.centres[c], ring), side == COLUMNS))
        else:
            near = np.concatenate([standing[i] for i in others])
        parts.append(kernel.block(near, own) if side == COLUMNS else kernel.block(own, near).T)
        return Skeleton.of(np.concatenate(parts), self.accuracy)

    def blocks(self, c: int) -> tuple[Array, ...]:
        cluster = self.tree[c]
        if not cluster.children:
            return (self.kernel.block(cluster.members, cluster.members),)
        pairs = (cluster.children, cluster.children[::-1])
        return tuple(self.kernel.block(self.kept[ROWS][i], self.kept[COLUMNS][j]) for i, j in pairs)

    def exposed(self, c: int = -1) -> list[int]:
        c %= len(self.tree)
        children = self.tree[c].children
        return [c] if self.open[c] or not children else [i for child in children for i in self.exposed(child)]

    def _near(self, c: int, centres: Array, radii: Array | float, reach: Array) -> Array:
        """Which of these disks meet the ring of `c`, or come within reach of it."""
        clearance = np.maximum((RING - 1) * self.radii[c], np.maximum(self.reach[c], reach))
        return np.abs(centres - self.centres[c]) - radii <= self.radii[c] + clearance

    def _proxy_count(self, c: int) -> int:
        """Twice the order of the last multipole that matters on the ring."""
        size, digits = self.kernel.wavenumber * self.radii[c], -np.log10(self.accuracy)
        return 2 * int(np.hypot(size + 1.8 * digits ** (2 / 3) * np.cbrt(size), digits / np.log10(RING)) + 2)
