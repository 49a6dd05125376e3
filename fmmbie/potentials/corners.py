"""Corners, by recursively compressed inverse preconditioning (Helsing, Abstr. Appl. Anal. 2013).

A corner's zone, Helsing's Γ*, is the four panels round it. R maps what comes in to the zone to a density
σ̂ that, under the zone's plain weights, radiates like the true singular density. R⁻¹ replaces the zone's
own block of the operator.

Level l has six panels, with ends at (-2, -1, -½, 0, ½, 1, 2) · 2⁻ˡ inner panels from the corner. Its
middle four are the zone of level l + 1.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.linalg import block_diag

from fmmbie.errors import InputError
from fmmbie.geometry.locate import CORNER_DEPTH
from fmmbie.geometry.panels import SAMPLES, Panels, chord
from fmmbie.geometry.points import Points
from fmmbie.numerics.arrays import Array, chunks
from fmmbie.numerics.dense import inverse_of
from fmmbie.numerics.legendre import gauss
from fmmbie.potentials import kernels
from fmmbie.potentials.equations import Equation
from fmmbie.potentials.sides import sides

LEVEL = np.array([-2, -1, -0.5, 0, 0.5, 1, 2])
DEEPEST = CORNER_DEPTH + 4  # so that a target at a corner is still clear of the last panels
ROOTS = np.repeat(0.5 ** np.arange(4), 2)  # of the recurrence that the terms up to s³ log s obey
LEAST_EXPONENT = 0.004  # a smaller one would take over 10,000 levels
FINEST_START = 200  # levels; below, no entry changes, and squares of lengths would underflow
SHALLOW = 4  # levels that serve all but the closest targets

Step = tuple[Array, Array, Array]  # R, the outer panels' density for what comes in, and their field


def graded(zone: Panels, low: Array, high: Array) -> Panels:
    """Panels from `low` to `high`, counted in inner panels from the corner, which is put at 0."""

    def velocity(low: Array, high: Array) -> Array:
        panel = np.floor((low + high) / 2).astype(int)
        rates = _restriction((low - panel).tobytes(), (high - low).tobytes(), zone.rate.shape[1])
        return (rates @ zone.rate[panel + 2, :, None].view(float)).view(complex)[..., 0]

    marks, which = np.unique([low, high], return_inverse=True)
    inner = np.clip(marks, -1, 1) + (marks == 0)
    position = np.sign(marks) * chord(velocity(np.minimum(inner, 0), np.maximum(inner, 0)))
    chords = zone.end - zone.start
    position += (marks == 2) * chords[3] - (marks == -2) * chords[0]
    start, end = (Points.around(0, position[index]) for index in which.reshape(2, -1))
    return Panels.between(start, end, velocity(low, high), zone.order)


@lru_cache(maxsize=32)
def _restriction(starts: bytes, widths: bytes, terms: int) -> Array:
    """(parts, samples, terms): from a panel's velocity series to the velocities on those shares of it."""
    start, width = np.frombuffer(starts)[:, None], np.frombuffer(widths)[:, None]
    return width[:, :, None] * chebvander(2 * start + width * (SAMPLES + 1) - 1, terms - 1)


@dataclass(frozen=True)
class Corner:
    k: complex
    zone: Panels
    equation: Equation
    perimeter: float
    accuracy: float

    @cached_property
    def block(self) -> Array:
        """R⁻¹."""
        return inverse_of(self._shallow[0][0])

    def resolve(self, density: Array, depth: int) -> Array:
        """From σ̂ on the zone (4 panels' unknowns, columns) to the density on `refined(star, depth)`."""
        prolong, _, inner, outer = _transfers(self.equation.fluxes, self.zone.order)
        steps = self._shallow if depth <= SHALLOW else self._deep
        incoming, rings = self.block @ density, []
        for _, ring_map, coupling in steps[: depth + 1]:
            rings.append(ring_map @ incoming)
            incoming = prolong[inner] @ incoming - coupling @ rings[-1]
        half = len(outer) // 2
        core = steps[depth + 1][0] @ incoming
        return np.concatenate([*(r[:half] for r in rings[1:]), core, *(r[half:] for r in rings[:0:-1])])

    @cached_property
    def turn(self) -> float:
        before, after = self.zone.velocities(np.array([1.0, -1.0]))[[1, 2], [0, 1]]
        return float(abs(np.angle(after / before)))

    @cached_property
    def exponent(self) -> float:
        exponent = self.equation.corner_exponent(self.turn)
        if exponent < LEAST_EXPONENT:
            problem = "at a corner of so nearly lossless a metal the field has no finite energy"
            raise InputError("density", f"{problem}; add loss, or round the corner")
        return exponent

    @cached_property
    def _needed(self) -> int:
        """How many levels down plain panels keep the accuracy."""
        if self.exponent < np.pi / (np.pi + self.turn):  # a metal's corner, whose error dies like r^λ alone
            return int(-np.log2(self.accuracy) / self.exponent)
        gaps = self.zone.lengths[1:3].max() / self.zone.order**2 * 0.5 ** np.arange(FINEST_START)
        errors = self.equation.corner_error(self.k, np.array(self.turn), gaps, self.perimeter)
        return int(np.count_nonzero(errors > self.accuracy))

    @cached_property
    def _shallow(self) -> list[Step]:
        return self._steps(SHALLOW)

    @cached_property
    def _deep(self) -> list[Step]:
        return self._steps(DEEPEST)

    def _steps(self, depth: int) -> list[Step]:
        """The levels from the top to just below `depth`, found by ascending from far below."""
        count = depth + max(2, self._needed - SHALLOW)
        prolong, restrict, inner, outer = _transfers(self.equation.fluxes, self.zone.order)
        refine, keep = prolong[inner], prolong[outer]
        coarsen, restore = restrict[:, inner], restrict[:, outer]
        compressed, steps = self._plain_inverse(min(count, FINEST_START)), deque[Step](maxlen=depth + 2)
        known = self._assembled(min(count, self._unsettled))
        blocks = (
            self._levels(known[:, rows[:, None], columns], rows, columns, count)
            for rows, columns in ((outer, outer), (outer, inner), (inner, outer))
        )
        for side, outward, inward in zip(*blocks, strict=True):
            # Schur's complement needs R itself, not its inverse.
            direct, returned = compressed @ refine, compressed @ inward
            ring = inverse_of(side - outward @ returned) @ (keep - outward @ direct)
            compressed = coarsen @ (direct - returned @ ring) + restore @ ring
            steps.appendleft((compressed, ring, inward))
        return list(steps)

    def _levels(self, known: Array, rows: Array, columns: Array, count: int) -> Iterator[Array]:
        """A block of the operator on `count` levels, deepest first.

        In the scale s = 2⁻ˡ an entry is a series in sⁿ and sⁿ log s. It so obeys a linear recurrence in
        l, which gives the deep levels from the first few, which are `known`.
        """
        if count == len(known):
            yield from known[::-1]
            return
        fluxes = np.tile(self.equation.fluxes, 6 * self.zone.order).astype(int)
        # Only a value read of a flux starts with log s, and a flux read of a value has no constant either.
        # Terms that are not there must not be fitted: they would carry rounding down all the levels.
        absent = 1 + fluxes[rows, None] - fluxes[columns]
        level = known[-1] * (absent < 2)
        mixings, parts = [], []
        for kind in np.unique(absent):
            recurrence, mixing = -np.poly(ROOTS[kind:])[:0:-1], list(np.eye(len(known)))
            while len(mixing) < count:
                mixing.append(recurrence @ mixing[-len(recurrence) :])
            mixings.append(mixing[::-1])
            parts.append((known - level) * (absent == kind))
        for part in chunks(count, 64):
            yield from level + np.tensordot(
                np.hstack([mixing[part] for mixing in mixings]), np.concatenate(parts), 1
            )

    @property
    def _unsettled(self) -> int:
        """The levels above those that the recurrence gives. It holds only on panels within the skin."""
        skins = abs(self.k) * self.equation.largest_index * self.zone.lengths.max()
        return max(len(ROOTS), int(6 - np.log10(self.accuracy))) + int(np.log2(max(1, skins / 4)))

    def _plain_inverse(self, level: int) -> Array:
        """R on the zone of that level, without any finer one."""
        marks = 0.5**level * np.arange(-2, 3)
        return inverse_of(self._blocks(graded(self.zone, marks[:-1], marks[1:]), np.ones((4, 4), bool))[0])

    def _assembled(self, count: int) -> Array:
        """(levels, n, n): the operator on the first levels. The middle block is left out."""
        marks, wanted = 0.5 ** np.arange(count)[:, None] * LEVEL, np.ones((6, 6), bool)
        wanted[1:-1, 1:-1] = False
        return self._blocks(graded(self.zone, marks[:, :-1].ravel(), marks[:, 1:].ravel()), wanted)

    def _blocks(self, panels: Panels, wanted: Array) -> Array:
        """(levels, n, n): the operator within each level of `panels`, between the `wanted` pairs of them."""
        size, width = len(wanted), panels.order * len(self.equation.fluxes)
        count = len(panels) // size
        unknowns = np.arange(len(panels) * width).reshape(count, size, width)
        first, second = np.nonzero(wanted)
        total = np.zeros((count, size, width, size, width), complex)
        gap = panels.nodes.z.reshape(count, size, -1, 1) - panels.middles.reshape(count, 1, 1, size)
        close = (np.abs(gap) <= panels.lengths.reshape(count, 1, 1, size)) & wanted[:, None]
        level, own, row, other = np.nonzero(np.repeat(close, len(self.equation.fluxes), axis=2))
        corrected = np.zeros((len(level), width), complex)
        for side in sides(self.k, panels, self.equation, np.zeros(len(panels)), self.perimeter):
            for these in chunks(count, kernels.CACHE_ENTRIES / (len(first) * panels.order**2)):
                entries = side.plain_entries(*(unknowns[these, pair, 0] // width for pair in (first, second)))
                total[these, first, :, second] += entries.swapaxes(0, 1)
            corrected += side.close_entries(side.tests[unknowns[level, own, row]], size * level + other)
        total[level, own, row, other] = corrected
        return total.reshape(count, size * width, size * width)


@dataclass(frozen=True)
class Mirrored:
    """The mirror image of a corner. Its nodes are the same ones, backwards."""

    corner: Corner

    @property
    def exponent(self) -> float:
        return self.corner.exponent

    @property
    def block(self) -> Array:
        return self._backwards(self._backwards(self.corner.block).T).T

    def resolve(self, density: Array, depth: int) -> Array:
        return self._backwards(self.corner.resolve(self._backwards(density), depth))

    def _backwards(self, rows: Array) -> Array:
        return rows.reshape(-1, len(self.corner.equation.fluxes), rows.shape[1])[::-1].reshape(rows.shape)


def refined(zone: Panels, depth: int) -> Panels:
    """What replaces the corner zone's two inner panels when they are halved `depth` + 1 times."""
    steps = 0.5 ** np.arange(depth + 2)
    marks = np.concatenate([-steps, [0], steps[::-1]])
    local, corner = graded(zone, marks[:-1], marks[1:]), zone.start[2]
    joints = Points.around(corner.anchor, corner.offset + local.start.offset[1:])
    start, end = Points.join([zone.start[1:2], joints]), Points.join([joints, zone.end[2:3]])
    return Panels.between(start, end, local.velocities(SAMPLES), zone.order)


@cache
def _transfers(fluxes: tuple[bool, ...], order: int) -> tuple[Array, Array, Array, Array]:
    """Prolongation from a zone to its level, restriction back, and the level's inner and outer unknowns."""
    rule = gauss(order)
    weighted = np.tile(rule.weights, 2)[:, None] / 2 * rule.halving / rule.weights
    value, flux = (block_diag(np.eye(order), part, part, np.eye(order)) for part in (rule.halving, weighted))
    is_flux, is_value = np.diag(np.array(fluxes, float)), np.diag(1.0 - np.array(fluxes))
    prolong = np.kron(flux, is_flux) + np.kron(value, is_value)
    restrict = np.kron(value.T, is_flux) + np.kron(flux.T, is_value)
    width = order * len(fluxes)
    return prolong + 0j, restrict + 0j, np.arange(width, 5 * width), np.r_[:width, 5 * width : 6 * width]
