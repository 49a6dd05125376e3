"""A curve that is put together from exact parts of other curves."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fmmbie.geometry.shapes import Shape
from fmmbie.numerics.arrays import Array, groups


@dataclass(frozen=True)
class Figure:
    """`centre + turn · shape`. Its arcs are numbered on without end, each round `period` further right."""

    shape: Shape
    turn: complex = 1
    centre: complex = 0
    period: float = 0.0

    @cached_property
    def corners(self) -> Array:
        """For each arc of one round, whether it starts at a corner."""
        return np.array(self.shape.corners)

    def position(self, arc: Array, t: Array) -> Array:
        rounds, own = np.divmod(arc, len(self.corners))
        return self.centre + self.turn * self.shape.position(own, t) + self.period * rounds

    def velocity(self, arc: Array, t: Array) -> Array:
        return self.turn * self.shape.velocity(arc % len(self.corners), t)


class Part(NamedTuple):
    """Arc `arc` of figure number `figure`, from t = `low` at the point `head` to t = `high` at `tail`."""

    figure: int
    arc: int
    low: float
    high: float
    head: complex
    tail: complex

    def reversed(self) -> "Part":
        return Part(self.figure, self.arc, self.high, self.low, self.tail, self.head)


@dataclass(frozen=True)
class Chain(Shape):
    """Each part is one arc, and starts exactly where the one before it ends."""

    figures: tuple[Figure, ...]
    parts: tuple[Part, ...]
    kinks: tuple[bool, ...]  # by part, whether it starts at a corner; the head of an open chain is none
    is_loop: bool

    @property
    def closed(self) -> bool:
        return self.is_loop

    @property
    def corners(self) -> tuple[bool, ...]:
        return self.kinks

    @property
    def seamless(self) -> bool:
        return False

    def position(self, arc: Array, t: Array) -> Array:
        *_, head, tail = self._columns
        return np.where(t == 0, head[arc], np.where(t == 1, tail[arc], self._follow(Figure.position, arc, t)))

    def velocity(self, arc: Array, t: Array) -> Array:
        _, _, low, high, _, _ = self._columns
        return (high - low)[arc] * self._follow(Figure.velocity, arc, t)

    def _follow(self, quantity: Callable[[Figure, Array, Array], Array], arc: Array, t: Array) -> Array:
        figure, number, low, high, _, _ = self._columns
        arc, t = np.broadcast_arrays(arc, t)
        part = arc.ravel()
        along = low[part] + (high - low)[part] * t.ravel()
        values = np.empty(len(part), complex)
        for own, these in groups(figure[part]):
            values[these] = quantity(self.figures[own], number[part[these]], along[these])
        return values.reshape(arc.shape)

    @cached_property
    def _columns(self) -> list[Array]:
        return [np.array(column) for column in zip(*self.parts, strict=True)]
