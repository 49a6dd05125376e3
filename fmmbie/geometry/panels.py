"""A boundary as polynomial panels with 16 Gauss–Legendre nodes each."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from fmmbie.geometry.points import Points
from fmmbie.geometry.shapes import Shape
from fmmbie.numerics.arrays import EPSILON, Array, spans
from fmmbie.numerics.legendre import gauss

ORDER = 16
RULE = gauss(ORDER)
SAMPLES = chebyshev.chebpts1(32)  # where a panel's velocity is read from its curve
_ANALYSIS = np.linalg.inv(chebyshev.chebvander(SAMPLES, len(SAMPLES) - 1))


@dataclass(frozen=True)
class Panels:
    """Panel p is y(t) = start.anchor[p] + Σ series[p, n] Tₙ(t) for t in [-1, 1].

    The obstacle lies to its left. Neighbours hold their common end as the very same point.
    """

    start: Points
    end: Points
    series: Array

    @classmethod
    def between(cls, start: Points, end: Points, velocity: Array) -> "Panels":
        """From dy/dt at `SAMPLES`, (panels, 32). Integrating it keeps a short panel's digits."""
        series = _integral(velocity)
        series[:, 1] += (end - start) / 2 - series[:, 1::2].sum(1)
        series[:, 0] += start.offset - series @ (-1.0) ** np.arange(series.shape[1])
        return cls(start, end, series)

    @classmethod
    def join(cls, parts: Sequence["Panels"]) -> "Panels":
        width = max(part.series.shape[1] for part in parts)
        series = np.zeros((sum(map(len, parts)), width), complex)
        for part, stop in zip(parts, np.cumsum([len(part) for part in parts]), strict=True):
            series[stop - len(part) : stop, : part.series.shape[1]] = part.series
        return cls(Points.join([p.start for p in parts]), Points.join([p.end for p in parts]), series)

    def __len__(self) -> int:
        return len(self.series)

    def __getitem__(self, index: Any) -> "Panels":
        return Panels(self.start[index], self.end[index], self.series[index])

    def shifted(self, by: Any) -> "Panels":
        start, series = self.start.shifted(by), self.series.copy()
        series[:, 0] += start.offset - self.start.offset
        return Panels(start, self.end.shifted(by), series)

    def halved(self) -> "Panels":
        marks = self.points(np.array([-1.0, 0.0, 1.0]))
        start, end = marks[:, :2].ravel(), marks[:, 1:].ravel()
        velocity = self.velocities(np.concatenate([SAMPLES - 1, SAMPLES + 1]) / 2) / 2
        return Panels.between(start, end, velocity.reshape(-1, len(SAMPLES)))

    def points(self, t: Array) -> Points:
        """y(t) on every panel, (panels, len(t))."""
        offset = self.series @ chebyshev.chebvander(t, self.series.shape[1] - 1).T
        return Points.around(self.start.anchor[:, None], offset)

    def velocities(self, t: Array) -> Array:
        """dy/dt on every panel, (panels, len(t))."""
        return self.rate @ chebyshev.chebvander(t, self.rate.shape[1] - 1).T

    def follow(self, panel: Array, t: Array) -> tuple[Points, Array]:
        """y and dy/dt on the panels `panel`, each at its own `t`."""
        offset = chebyshev.chebval(t, self.series[panel].T, tensor=False)
        velocity = chebyshev.chebval(t, self.rate[panel].T, tensor=False)
        return Points(self.start.anchor[panel], offset), velocity

    @cached_property
    def rate(self) -> Array:
        return chebyshev.chebder(self.series, axis=1)

    @cached_property
    def nodes(self) -> Points:
        """All the nodes, panel after panel; so too `weights` and `normals`."""
        return self.points(RULE.nodes).ravel()

    @cached_property
    def weights(self) -> Array:
        return (np.abs(self._node_velocities) * RULE.weights).ravel()

    @cached_property
    def normals(self) -> Array:
        return (-1j * self._node_velocities / np.abs(self._node_velocities)).ravel()

    @cached_property
    def middles(self) -> Array:
        return self.points(np.zeros(1)).z[:, 0]

    @cached_property
    def lengths(self) -> Array:
        """The length that each panel would have at its top speed."""
        return 2 * np.abs(self._node_velocities).max(axis=1)

    @cached_property
    def _node_velocities(self) -> Array:
        return self.velocities(RULE.nodes)


@dataclass(frozen=True)
class Cuts:
    """Where a shape is cut: panel p covers [low[p], high[p]] of arc `arc[p]`, in order."""

    arc: Array
    low: Array
    high: Array

    def split(self, pieces: Array) -> "Cuts":
        """Divide each panel into that many equal pieces."""
        old, place = spans(np.zeros_like(pieces), pieces)
        low = self.low[old] + (self.high - self.low)[old] * (place / pieces[old])
        return Cuts(self.arc[old], low, np.where(place + 1 == pieces[old], self.high[old], np.roll(low, -1)))

    def velocity(self, shape: Shape, t: Array) -> Array:
        half = (self.high - self.low)[:, None] / 2
        return half * shape.velocity(self.arc[:, None], self.low[:, None] + half * (t + 1))

    def corners(self, shape: Shape) -> Array:
        """Which panels start at a corner."""
        return (self.low == 0) & np.array(shape.corners)[self.arc]

    def corner_zones(self, shape: Shape) -> Array:
        """(corners, 4): the two panels before each corner and the two after it."""
        return (np.flatnonzero(self.corners(shape))[:, None] + np.arange(-2, 2)) % len(self.arc)

    def trace(self, shape: Shape, turn: complex = 1, centre: complex = 0) -> Panels:
        """The panels of `centre + turn · shape`. Each arc starts at a plain float."""
        velocity = turn * self.velocity(shape, SAMPLES)
        arcs = np.arange(len(shape.corners))
        pins = centre + turn * shape.position(arcs, np.zeros(len(arcs)))
        first = np.searchsorted(self.arc, arcs)
        # On this grid the chords add up without rounding.
        chords = chord(velocity)
        grid = 2.0 ** (np.ceil(np.log2(np.abs(chords).sum())) - 45)
        coarse = np.round(chords / grid) * grid
        way = [np.concatenate([[0], np.cumsum(part)]) for part in (coarse, chords - coarse)]
        whole = [np.diff(part[[*first, -1]]) for part in way]
        miss = Points.at(np.roll(pins, -1)) - Points(pins, whole[1]).shifted(whole[0])
        far, near = (part[:-1] - part[first][self.arc] for part in way)
        start = Points(pins[self.arc], near + miss[self.arc] * self.low).shifted(far)
        return Panels.between(start, start[np.roll(np.arange(len(start)), -1)], velocity)


def chord(velocity: Array) -> Array:
    """y(1) - y(-1), from dy/dt at `SAMPLES`."""
    return 2 * _integral(velocity)[:, 1::2].sum(axis=1)


def _integral(velocity: Array) -> Array:
    middle = velocity[:, len(SAMPLES) // 2, None]
    rate = (velocity - middle) @ _ANALYSIS.T
    rate[:, :1] += middle
    # Trailing noise would grow off the panel, where close targets have their preimages.
    felt = np.abs(rate) > EPSILON * np.abs(velocity).max(axis=1, keepdims=True)
    kept = np.logical_or.accumulate(felt[:, ::-1], axis=1)[:, ::-1]
    return chebyshev.chebint((rate * kept)[:, : kept.any(axis=0).sum()], axis=1)
