"""Entries of the boundary integral operator: the plain kernel, overlaid with local corrections."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fmmbie.geometry.points import Points
from fmmbie.numerics.arrays import Array, chunks, groups, spans
from fmmbie.potentials import kernels
from fmmbie.potentials.body import Corrections
from fmmbie.potentials.boundary import Boundary
from fmmbie.potentials.kernels import Functionals
from fmmbie.potentials.sides import Side
from fmmbie.potentials.split import close_pairs
from fmmbie.runtime.scheduler import Scheduler

ROWS_TO_A_TASK = 1024


@dataclass(frozen=True)
class Coupling:
    """What the equations of `target` read of the unknowns of `source`, moved by `shift`."""

    target: Boundary
    source: Boundary
    shift: float
    corrections: Corrections

    @classmethod
    def between(cls, target: Boundary, source: Boundary, shift: float) -> "Coupling":
        return cls(target, source, shift, Corrections.join(list(_across(target, source, shift))))

    def block(self, rows: Array, columns: Array) -> Array:
        return self._overlay(self._outer(rows, columns), rows, columns)

    def _outer(self, rows: Array, columns: Array) -> Array:
        tests = self.target.tests[rows].shifted(-self.shift)
        return kernels.matrix(self.source.k, tests, self.source.sources[columns])

    def _overlay(self, block: Array, rows: Array, columns: Array) -> Array:
        table, source = self.corrections, self.source
        low, high = (np.searchsorted(table.row, rows, side) for side in ("left", "right"))
        row, entry = spans(low, high - low)
        order = np.argsort(columns)
        start, stop = (source.panel_start[table.panel[entry] + end] for end in (0, 1))
        low, high = np.searchsorted(columns[order], start), np.searchsorted(columns[order], stop)
        pair, place = spans(low, high - low)
        column = order[place]
        block[row[pair], column] = table.entries[entry[pair], columns[column] - start[pair]]
        return block


class Operator(Coupling):
    """A boundary's own operator A, in the form that the FMM plans for."""

    @classmethod
    def assemble(cls, boundaries: Sequence[Boundary], scheduler: Scheduler) -> list["Operator"]:
        """Correct all the boundaries in one round of tasks. Congruent bodies and corners share theirs."""
        bodies = {body.likeness: body for boundary in boundaries for body in boundary.bodies}
        corners = {id(corner): corner for body in bodies.values() for corner in body.corners}
        blocks = dict(
            zip(corners, scheduler.map(lambda corner: corner.block, list(corners.values())), strict=True)
        )
        tasks = [(body, rows) for body in bodies.values() for rows in chunks(body.size, ROWS_TO_A_TASK)]
        done = scheduler.map(
            lambda t: t[0].close_corrections(t[1]), tasks, [t[1].stop - t[1].start for t in tasks]
        )
        own = {
            likeness: [
                b.corner_corrections(zone, blocks[id(c)])
                for zone, c in zip(b.corner_zones, b.corners, strict=True)
            ]
            for likeness, b in bodies.items()
        }
        for (body, _), part in zip(tasks, done, strict=True):
            own[body.likeness].append(part)

        def operator(boundary: Boundary) -> "Operator":
            places = zip(boundary.bodies, boundary.first_unknown, boundary.outline.first_panel, strict=False)
            parts = [part.moved(rows, panels) for body, rows, panels in places for part in own[body.likeness]]
            return cls(boundary, boundary, 0, Corrections.join([*parts, *_across(boundary, boundary, 0)]))

        return [operator(boundary) for boundary in boundaries]

    def block(self, rows: Array, columns: Array) -> Array:
        block = self._outer(rows, columns)
        for body, side, these, tests in self._inner(rows):
            those = np.flatnonzero(self.source.body_of[columns] == body)
            sources = side.sources[columns[those] - self.source.first_unknown[body]]
            block[np.ix_(these, those)] += kernels.matrix(side.k, side.tests[tests], sources)
        return self._overlay(block, rows, columns)

    @cached_property
    def points(self) -> Array:
        return self.source.sources.points.z

    @cached_property
    def reach(self) -> Array:
        reach = 1.5 * self.source.outline.panels.lengths
        reach[self.source.outline.corner_zones] = (
            reach[self.source.outline.corner_zones].sum(axis=1, keepdims=True) / 1.4
        )
        return reach[self.source.panel_of]

    @property
    def nesting(self) -> list[Array]:
        return [self.source.body_of, self.source.panel_of]

    @property
    def label(self) -> str:
        return self.source.label

    @cached_property
    def wavenumber(self) -> float:
        return max(abs(side.k) for body in self.source.bodies for side in body.sides)

    def against(self, unknowns: Array, ring: Points, outgoing: bool) -> Array:
        boundary, proxies = self.source, Functionals.plain(ring)
        parts = [
            kernels.matrix(boundary.k, proxies, (boundary.sources if outgoing else boundary.tests)[unknowns])
        ]
        for body, side, these, own in self._inner(unknowns):
            # An inner medium reaches only its own body.
            centre = ring.anchor[0]
            if np.abs(self._middles(body) - centre).max() + self._longest[body] > abs(ring.offset[0]):
                parts.append(np.zeros_like(parts[0]))
                functionals = (side.sources if outgoing else side.tests)[own]
                parts[-1][:, these] = kernels.matrix(side.k, proxies, functionals)
        return np.concatenate(parts)

    def _middles(self, body: int) -> Array:
        return self.source.bodies[body].panels.middles

    @cached_property
    def _longest(self) -> list[float]:
        return [body.panels.lengths.max() for body in self.source.bodies]

    def _inner(self, unknowns: Array) -> Iterator[tuple[int, Side, Array, Array]]:
        """For each penetrable body among `unknowns`: its inner layer, their places, their numbers in it."""
        if self._penetrable:
            for body, these in groups(self.source.body_of[unknowns]):
                for side in self.source.bodies[body].sides[1:]:
                    yield body, side, these, unknowns[these] - self.source.first_unknown[body]

    @cached_property
    def _penetrable(self) -> bool:
        return any(len(body.sides) > 1 for body in self.source.bodies)


def _across(target: Boundary, source: Boundary, shift: float) -> Iterator[Corrections]:
    """Corrections between different bodies that nearly touch."""
    itself = target is source and not shift
    if itself and len(source.bodies) == 1:
        return
    tests = target.tests.shifted(-shift)
    row, panel = close_pairs(source.outline.panels, tests.points.z)
    if itself:
        apart = target.body_of[row] != source.outline.body[panel]
        row, panel = row[apart], panel[apart]
    for body, pairs in groups(source.outline.body[panel]):
        side, first = source.bodies[body].sides[0], source.outline.first_panel[body]
        yield Corrections(
            row[pairs], panel[pairs], side.close_entries(tests[row[pairs]], panel[pairs] - first)
        )
