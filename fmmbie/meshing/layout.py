"""The distinct cells of a structure, where they stand, and which of them are neighbours."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fmmbie.geometry.locate import Outline, Place
from fmmbie.geometry.points import Points, split_cells
from fmmbie.numerics.arrays import EPSILON, Array, groups
from fmmbie.painting.edges import Painting, Placed
from fmmbie.painting.painter import Painter
from fmmbie.painting.stack import Stack, Surface
from fmmbie.problem.materials import COVER, Material
from fmmbie.problem.structure import Contents, Structure

ROW, VACANT = 0, -1  # kinds of cell; the other defects count from 1
SLACK = 4 * EPSILON  # a point this near a boundary, relative to its coordinates, is on it


@dataclass(frozen=True)
class Layout:
    """Cell `cells[i]` is of kind `kinds[i]`, and any other of kind `ROW`.

    Without a row or a surface there is one cell, 0, of kind 0, and it holds everything at its absolute place.
    """

    period: float
    periodic: bool
    contents: list[list[Placed]]  # by kind
    paintings: list[Painting]  # likewise
    cells: Array
    kinds: Array
    plain: bool = True  # whether each obstacle is one edge in the cover; meshing then finds those that touch
    surfaces: tuple[Surface, ...] = ()
    strata: tuple[int, ...] = (0,)  # the medium above each surface, and then below the last

    @classmethod
    def of(cls, structure: Structure) -> "Layout":
        """For a structure that is relative to its cover."""
        stack = Stack.of(structure)
        if stack.surfaces or structure.has_overlays:
            return cls._painted(structure, Painter(structure, stack))
        period, none = structure.period, np.zeros(0, int)
        if not structure.row:
            placed = _in_place(structure)
            contents = [placed] if placed else []
            return cls(period, False, contents, list(map(Painting.plain, contents)), none, none)
        defects = {cell: own for cell, own in structure.defects.items() if own != structure.row}
        first: dict[Contents, int | None] = {structure.row: None}
        for cell, own in defects.items():
            if own:
                first.setdefault(own, cell)
        number = {own: kind for kind, own in enumerate(first)}
        contents = [[Placed(o, cell, n) for n, o in enumerate(own)] for own, cell in first.items()]
        kinds = np.array([number.get(own, VACANT) for own in defects.values()], int)
        return cls(
            period, True, contents, list(map(Painting.plain, contents)), np.array(list(defects), int), kinds
        )

    @classmethod
    def _painted(cls, structure: Structure, painter: Painter) -> "Layout":
        period, row = structure.period, painter.look(None)
        looks = {cell: painter.look(cell) for cell in painter.unusual_cells}
        painted = {look: painter.paint(look) for look in dict.fromkeys([row, *looks.values()])}
        if not painted[row].edges:
            whole, none = (
                Painting.join([(painted[own], cell * period) for cell, own in looks.items()]),
                np.zeros(0, int),
            )
            count = int(bool(whole.edges))
            return cls(
                period, False, [_in_place(structure)] * count, [whole] * count, none, none, plain=False
            )
        number = {look: kind for kind, look in enumerate(look for look in painted if painted[look].edges)}
        kinds = np.array([number.get(own, VACANT) for own in looks.values()], int)
        contents = [list(painter.patches[patch].contents) for patch, _ in number]
        paintings, cells = [painted[look] for look in number], np.array(list(looks), int)
        return cls(
            period, True, contents, paintings, cells, kinds, False, painter.stack.surfaces, painter.strata
        )

    @property
    def media(self) -> tuple[Material, ...]:
        """Those that run along the row. Every painting starts with them."""
        return self.paintings[ROW].media[: max(self.strata) + 1] if self.paintings else (COVER,)

    @property
    def bottom(self) -> int:
        """The medium below everything."""
        return self.strata[-1]

    @cached_property
    def cells_of(self) -> dict[int, Array]:
        """By kind, the defects that hold edges."""
        return {kind: self.cells[these] for kind, these in groups(self.kinds) if kind != VACANT}

    def kind(self, cells: Array) -> Array:
        if not len(self.cells):
            return np.full(np.shape(cells), ROW if self.contents else VACANT)
        place = np.searchsorted(self.cells, cells).clip(max=len(self.cells) - 1)
        return np.where(self.cells[place] == cells, self.kinds[place], ROW)

    def neighbour_pairs(self, near: int) -> list[tuple[int, int, int]]:
        """Each (kind, other kind, m) where a cell of the first has one of the second m cells to its right."""
        if not self.periodic:
            return []
        found = set()
        for m in np.r_[-near:0, 1 : near + 1].tolist():
            pairs = set(zip(self.kinds.tolist(), self.kind(self.cells + m).tolist(), strict=True)) | {
                (ROW, ROW)
            }
            found |= {pair for a, b in pairs if VACANT not in (a, b) for pair in ((a, b, m), (b, a, -m))}
        return sorted(found)


def _in_place(structure: Structure) -> list[Placed]:
    """The obstacles of all the defects."""
    each = structure.defects.items()
    return [Placed(o, cell, n, cell * structure.period) for cell, own in each for n, o in enumerate(own)]


@dataclass(frozen=True)
class Locator:
    """A layout with the outline of each kind of cell."""

    layout: Layout
    outlines: list[Outline]

    @cached_property
    def bounds(self) -> Array:
        """(kinds, 2): the lower left and upper right corners round each kind's obstacles."""
        bounds = np.empty((len(self.outlines), 2), complex)
        for row, outline in zip(bounds, self.outlines, strict=True):
            z = outline.polyline[0].reshape(len(outline.panels), -1)
            pad = 0.01 * outline.panels.lengths[:, None] * (1 + 1j)  # for the bulge between nodes
            low, high = z - pad, z + pad
            row[:] = complex(low.real.min(), low.imag.min()), complex(high.real.max(), high.imag.max())
        return bounds

    def locate(self, z: Array) -> tuple[Array, Place]:
        """Each point's cell, and its place there. One in or on an obstacle goes with that one's cell."""
        period = self.layout.period
        home, local = split_cells(z, period) if self.layout.periodic else (np.zeros(len(z), int), z)
        cell, body = home.copy(), np.full(len(z), -1)
        place = Place(body, np.zeros(len(z), bool), np.zeros(len(z), bool), Points.at(local.copy()))
        reach = int(np.abs(self.bounds.real).max() / period + 0.5) if self.layout.periodic else 0
        for m in range(-reach, reach + 1):
            x = local.real - m * period
            for kind, these in groups(self.layout.kind(home + m)):
                if kind == VACANT:
                    continue
                low, high = self.bounds[kind]
                slack = SLACK * np.maximum(np.abs(z[these]), np.abs(self.bounds[kind]).max())
                y = local.imag[these]
                inside = (
                    (np.maximum(low.real - x[these], x[these] - high.real) <= slack)
                    & (y >= low.imag)
                    & (y <= high.imag)
                )
                these, slack = these[inside], slack[inside]
                found = self.outlines[kind].locate(Points.at(local[these]).shifted(-m * period), slack)
                hit = (found.body >= 0) | found.on_boundary
                these = these[hit]
                cell[these], body[these] = home[these] + m, found.body[hit]
                place.on_boundary[these], place.on_corner[these] = (
                    found.on_boundary[hit],
                    found.on_corner[hit],
                )
                place.points.anchor[these], place.points.offset[these] = (
                    found.points.anchor[hit],
                    found.points.offset[hit],
                )
        return cell, place
