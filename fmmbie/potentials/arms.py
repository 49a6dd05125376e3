"""An edge's part in the zone of a corner or a junction, and the levels on which that zone is refined.

Places on an arm are counted in inner panels from the tip. Its zone has panels that end at -2, -1, 0, 1 and
2, or on one side of 0 alone if the edge ends there. Level l has them end at (-2, -1, -½, 0, ½, 1, 2) · 2⁻ˡ,
and those between ±2⁻ˡ are the zone of level l + 1.
"""

from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.linalg import block_diag

from fmmbie.geometry.panels import SAMPLES, Panels, chord
from fmmbie.geometry.points import Points
from fmmbie.numerics.arrays import Array
from fmmbie.numerics.legendre import gauss
from fmmbie.potentials.equations import Equation
from fmmbie.potentials.sides import Side, sides

LEVEL = np.array([-2, -1, -0.5, 0, 0.5, 1, 2])


@dataclass(frozen=True)
class Arm:
    """Two panels of an edge that `arrives` at the tip or `leaves` it. At a corner it does both."""

    zone: Panels
    equation: Equation
    media: tuple[int, int]  # outer and inner
    perimeter: float  # of the whole edge
    arrives: bool = True
    leaves: bool = True

    @property
    def at_junction(self) -> bool:
        return self.arrives != self.leaves

    @property
    def width(self) -> int:
        """Unknowns to a panel."""
        return self.zone.order * len(self.equation.fluxes)

    @property
    def size(self) -> int:
        return self.width * len(self.zone)

    @cached_property
    def turn(self) -> float:
        """At a corner, the angle by which the tangent turns."""
        before, after = self.zone.velocities(np.array([1.0, -1.0]))[[1, 2], [0, 1]]
        return float(abs(np.angle(after / before)))

    @property
    def direction(self) -> complex:
        """At a junction, the tangent that points away from the tip."""
        ends = self.zone.velocities(np.array([-1.0, 1.0]))
        return complex(ends[0, 0] if self.leaves else -ends[-1, 1])

    @property
    def zone_marks(self) -> Array:
        return self._own(np.arange(-2.0, 3))

    @property
    def level_marks(self) -> Array:
        return self._own(LEVEL)

    @property
    def inner_of_level(self) -> Array:
        """Which panels of a level are the next one's zone."""
        marks = np.abs(self.level_marks)
        return np.maximum(marks[:-1], marks[1:]) < 2

    @property
    def fluxes_of_level(self) -> Array:
        """(2, unknowns of a level): 1 for each equation, and each unknown, that is scaled by its weight."""
        return np.tile(self._fluxes, len(self.inner_of_level) * self.zone.order).astype(int)

    @property
    def transfers(self) -> tuple[Array, Array]:
        """Prolongation of what comes in, from a zone to its level, and restriction of a density back."""
        return _transfers(*self._fluxes, self.zone.order, self.arrives, self.leaves)

    def backwards(self, rows: Array) -> Array:
        """Values at the unknowns of some of its panels, with the nodes in reverse."""
        return rows.reshape(-1, len(self.equation.fluxes), *rows.shape[1:])[::-1].reshape(rows.shape)

    def sides(self, k: complex, panels: Panels) -> dict[int, Side]:
        """By medium, on some finer panels of it."""
        every = np.ones(len(panels), bool)
        found = sides(k, panels, self.equation, self.perimeter, every, every & self.at_junction)
        return dict(zip(self.media, found, strict=False))

    def graded(self, marks: Array) -> Panels:
        """The panels between the `marks` (..., panels + 1), with the tip put at 0."""
        zone, low, high = self.zone, marks[..., :-1].ravel(), marks[..., 1:].ravel()

        def velocity(low: Array, high: Array) -> Array:
            panel = np.floor((low + high) / 2).astype(int)
            rates = _restriction((low - panel).tobytes(), (high - low).tobytes(), zone.rate.shape[1])
            return (rates @ zone.rate[panel + 2 * self.arrives, :, None].view(float)).view(complex)[..., 0]

        marks, which = np.unique([low, high], return_inverse=True)
        inner = np.clip(marks, -1, 1) + (marks == 0) * (1 if self.leaves else -1)
        position = np.sign(marks) * chord(velocity(np.minimum(inner, 0), np.maximum(inner, 0)))
        chords = zone.end - zone.start
        position += (marks == 2) * chords[-1] - (marks == -2) * chords[0]
        start, end = (Points.around(0, position[index]) for index in which.reshape(2, -1))
        return Panels.between(start, end, velocity(low, high), zone.order)

    def refined(self, depth: int) -> Panels:
        """What replaces the zone's inner panels when they are halved `depth` + 1 times."""
        steps, zone = 0.5 ** np.arange(depth + 2), self.zone
        local = self.graded(self._own(np.concatenate([-steps, [0], steps[::-1]])))
        inner, tip = (
            zone[int(self.arrives) : len(zone) - self.leaves],
            zone.end[1] if self.arrives else zone.start[0],
        )
        joints = Points.around(tip.anchor, tip.offset + local.start.offset[1:])
        start, end = Points.join([inner.start[:1], joints]), Points.join([joints, inner.end[-1:]])
        return Panels.between(start, end, local.velocities(SAMPLES), zone.order)

    @property
    def _fluxes(self) -> tuple[tuple[bool, ...], tuple[bool, ...]]:
        sent = self.equation.fluxes
        return (False,) * len(sent) if self.at_junction else sent, sent

    def _own(self, marks: Array) -> Array:
        return marks[((marks >= 0) | self.arrives) & ((marks <= 0) | self.leaves)]


@lru_cache(maxsize=32)
def _restriction(starts: bytes, widths: bytes, terms: int) -> Array:
    """(parts, samples, terms): from a panel's velocity series to the velocities on those shares of it."""
    start, width = np.frombuffer(starts)[:, None], np.frombuffer(widths)[:, None]
    return width[:, :, None] * chebvander(2 * start + width * (SAMPLES + 1) - 1, terms - 1)


@cache
def _transfers(
    read: tuple[bool, ...], sent: tuple[bool, ...], order: int, arrives: bool, leaves: bool
) -> tuple[Array, Array]:
    rule, same = gauss(order), np.eye(order)
    weighted = np.tile(rule.weights, 2)[:, None] / 2 * rule.halving / rule.weights
    value, flux = (
        block_diag(*[same, part] * arrives, *[part, same] * leaves) for part in (rule.halving, weighted)
    )

    def prolongation(fluxes: Array) -> Array:
        return np.kron(flux, np.diag(fluxes)) + np.kron(value, np.diag(~fluxes)) + 0j

    return prolongation(np.array(read)), prolongation(~np.array(sent)).T
