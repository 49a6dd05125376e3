"""An edge's part in the zone of a corner or a junction, and the levels on which that zone is refined.

Places on an arm are counted in inner panels from the tip. Its zone has panels that end at -2, -1, 0, 1 and
2, or on one side of 0 alone if the edge ends there. Level l has them end at (-2, -1, -½, 0, ½, 1, 2) · 2⁻ˡ,
and those between ±2⁻ˡ are the zone of level l + 1.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.linalg import block_diag

from fmmbie.geometry.panels import SAMPLES, Panels, chord
from fmmbie.geometry.points import Points
from fmmbie.numerics import chebyshev
from fmmbie.numerics.arrays import Array, distinct
from fmmbie.numerics.legendre import gauss
from fmmbie.potentials.equations import Equation
from fmmbie.potentials.sides import Side, sides

KEPT_DEPTH = 1  # the refinements that most targets near a zone need, again and again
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

    @cached_property
    def level_marks(self) -> Array:
        return self._own(LEVEL)

    @cached_property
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
        start, end, velocity = self._parts(marks)
        return Panels.between(Points.around(0, start), Points.around(0, end), velocity, self.zone.order)

    def refined_sides(self, k: complex, depth: int) -> dict[int, Side]:
        """On what replaces the zone's inner panels when they are halved `depth` + 1 times."""
        sides = self._kept.get((k, depth)) or self.sides(k, self._refined(depth))
        if depth <= KEPT_DEPTH:
            self._kept[k, depth] = sides
        return sides

    @cached_property
    def _kept(self) -> dict[tuple[complex, int], dict[int, Side]]:
        return {}

    def _refined(self, depth: int) -> Panels:
        steps, zone = 0.5 ** np.arange(depth + 2), self.zone
        places, _, velocity = self._parts(self._own(np.concatenate([-steps, [0], steps[::-1]])))
        tip = zone.end[1] if self.arrives else zone.start[0]
        first, last = zone.start[int(self.arrives), None], zone.end[-1 - self.leaves, None]
        marks = Points.join([first, Points.around(tip.anchor, tip.offset + places[1:]), last])
        return Panels.between(marks[:-1], marks[1:], velocity, zone.order)

    def _parts(self, marks: Array) -> tuple[Array, Array, Array]:
        """The starts and ends of the parts between the `marks`, from the tip, and their velocities."""
        low, high, places = marks[..., :-1].ravel(), marks[..., 1:].ravel(), distinct(marks)
        inner = places.clip(-1, 1) + (places == 0) * (1 if self.leaves else -1)
        position = np.sign(places) * chord(self._velocity(np.minimum(inner, 0), np.maximum(inner, 0)))
        chords = self.zone.end - self.zone.start
        position += (places == 2) * chords[-1] - (places == -2) * chords[0]
        return (
            position[places.searchsorted(low)],
            position[places.searchsorted(high)],
            self._velocity(low, high),
        )

    def _velocity(self, low: Array, high: Array) -> Array:
        """(parts, samples): that of each part as a panel of its own."""
        panel, width = np.floor((low + high) / 2).astype(int), (high - low)[:, None]
        t = 2 * (low - panel)[:, None] + width * (SAMPLES + 1) - 1
        return width * chebyshev.at_own(self.zone.rate[panel + 2 * self.arrives], t)

    @property
    def _fluxes(self) -> tuple[tuple[bool, ...], tuple[bool, ...]]:
        sent = self.equation.fluxes
        return (False,) * len(sent) if self.at_junction else sent, sent

    def _own(self, marks: Array) -> Array:
        return marks[((marks >= 0) | self.arrives) & ((marks <= 0) | self.leaves)]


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
