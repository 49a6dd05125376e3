"""Entries of the boundary integral operator: the plain kernel, overlaid with local corrections."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fmmbie.geometry.locate import overlapping, within
from fmmbie.geometry.points import Points
from fmmbie.numerics.arrays import Array, groups, spans
from fmmbie.potentials import kernels
from fmmbie.potentials.body import Corrections
from fmmbie.potentials.boundary import Boundary
from fmmbie.potentials.kernels import Functionals
from fmmbie.potentials.sides import Side
from fmmbie.potentials.skin import is_conductor

Congruent = dict[Hashable, Corrections]  # the corrections of whole bodies, by their likeness


def coupling(target: Boundary, source: Boundary, shift: float, rows: Array, columns: Array) -> Array:
    """What the equations `rows` of `target` read of the unknowns `columns` of `source`, moved by `shift`."""
    block = kernels.matrix(source.k, target.tests[rows].shifted(-shift), source.sources[columns])
    corrections = Corrections.join(
        list(_across(target, source, shift, rows, np.unique(source.panel_of[columns])))
    )
    return _overlaid(block, corrections, source, rows, columns)


@dataclass(frozen=True)
class Operator:
    """A boundary's own operator A, in the form that the FMM plans for."""

    source: Boundary
    corrections: Corrections

    @classmethod
    def around(cls, boundary: Boundary, unknowns: Array, congruent: Congruent | None = None) -> "Operator":
        """Right in every block whose rows, or else whose columns, are all among `unknowns`."""
        congruent, panels = {} if congruent is None else congruent, boundary.outline.panels
        own = np.unique(boundary.panel_of[unknowns])
        rows = unknowns
        if 0 < len(unknowns) < boundary.size:
            near = np.unique(
                overlapping(panels.middles[own], panels.lengths[own], panels.middles, panels.lengths)[1]
            )
            rows = spans(boundary.panel_start[near], np.diff(boundary.panel_start)[near])[1]
        parts = list(_across(boundary, boundary, 0, rows, np.arange(len(panels))))
        zones = boundary.outline.corner_zones
        needed = np.isin(zones, own).sum(axis=1) > 0
        for number, these in groups(boundary.body_of[rows]):
            body, first = boundary.bodies[number], boundary.first_unknown[number]
            corners = np.flatnonzero(needed[boundary.outline.body[zones[:, 2]] == number])
            if len(these) == body.size and len(corners) == len(body.corner_zones):
                if body.likeness not in congruent:
                    congruent[body.likeness] = body.corrections(np.arange(body.size), corners)
                part = congruent[body.likeness]
            else:
                part = body.corrections(rows[these] - first, corners)
            parts.append(part.moved(first, boundary.outline.first_panel[number]))
        return cls(boundary, Corrections.join(parts))

    def block(self, rows: Array, columns: Array) -> Array:
        block = kernels.matrix(self.source.k, self.source.tests[rows], self.source.sources[columns])
        for body, side, these, tests in self._inner(rows):
            those = np.flatnonzero(self.source.body_of[columns] == body)
            sources = side.sources[columns[those] - self.source.first_unknown[body]]
            block[np.ix_(these, those)] += kernels.matrix(side.k, side.tests[tests], sources)
        return _overlaid(block, self.corrections, self.source, rows, columns)

    @cached_property
    def points(self) -> Array:
        return self.source.sources.points.z

    @cached_property
    def reach(self) -> Array:
        return 1.5 * self.source.outline.panels.lengths[self.source.panel_of]

    def corrected(self, unknowns: Array, outgoing: bool) -> Array:
        table, start = self.corrections, self.source.panel_start
        if outgoing:
            panels, rows = self._by_panel
            return rows[_matches(panels, np.unique(self.source.panel_of[unknowns]))[1]]
        panels = np.unique(table.panel[_matches(table.row, unknowns)[1]])
        return spans(start[panels], start[panels + 1] - start[panels])[1]

    @cached_property
    def _by_panel(self) -> tuple[Array, Array]:
        order = np.argsort(self.corrections.panel)
        return self.corrections.panel[order], self.corrections.row[order]

    @cached_property
    def wavenumber(self) -> float:
        """What a conductor sends to a ring is smooth there, or else has died on the way."""
        inner = {side.k for body in self.source.bodies for side in body.sides[1:]}
        return max(map(abs, [self.source.k, *(k for k in inner if not is_conductor(k / self.source.k))]))

    def likeness(self, unknowns: Array) -> Hashable:
        """That of a body, if these ascending unknowns are all its own."""
        first, last = self.source.body_of[unknowns[[0, -1]]]
        body = self.source.bodies[first]
        return body.likeness if first == last and len(unknowns) == body.size else None

    def against(self, unknowns: Array, ring: Points, outgoing: bool) -> Array:
        boundary, proxies = self.source, Functionals.plain(ring)
        parts = [
            kernels.matrix(boundary.k, proxies, (boundary.sources if outgoing else boundary.tests)[unknowns])
        ]
        for body, side, these, own in self._inner(unknowns):
            # An inner medium reaches only its own body.
            centre = ring.anchor[0]
            if np.abs(self._middles(body) - centre).max() + self._longest[body] > np.abs(ring.offset).min():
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


def _matches(ascending: Array, wanted: Array) -> tuple[Array, Array]:
    """The places in `wanted` and in `ascending` of each pair of equal values."""
    low, high = (np.searchsorted(ascending, wanted, side) for side in ("left", "right"))
    return spans(low, high - low)


def _overlaid(block: Array, table: Corrections, source: Boundary, rows: Array, columns: Array) -> Array:
    row, entry = _matches(table.row, rows)
    order = np.argsort(columns)
    start, stop = (source.panel_start[table.panel[entry] + end] for end in (0, 1))
    low, high = np.searchsorted(columns[order], start), np.searchsorted(columns[order], stop)
    pair, place = spans(low, high - low)
    column = order[place]
    block[row[pair], column] = table.entries[entry[pair], columns[column] - start[pair]]
    return block


def _across(
    target: Boundary, source: Boundary, shift: float, rows: Array, panels: Array
) -> Iterator[Corrections]:
    """Corrections between some rows and some panels, where they are of different bodies that nearly touch."""
    itself = target is source and not shift
    if itself and len(source.materials) == 1:
        return
    tests, every = target.tests[rows].shifted(-shift), source.outline.panels
    row, panel = within(tests.points.z, every.middles[panels], every.lengths[panels])
    panel = panels[panel]
    if itself:
        apart = target.body_of[rows[row]] != source.outline.body[panel]
        row, panel = row[apart], panel[apart]
    for body, pairs in groups(source.outline.body[panel]):
        side, first = source.bodies[body].sides[0], source.outline.first_panel[body]
        entries = side.close_entries(tests[row[pairs]], panel[pairs] - first)
        yield Corrections(rows[row[pairs]], panel[pairs], entries)
