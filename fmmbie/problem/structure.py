"""What scatters: a periodic row of obstacles, and the cells that differ from it."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from scipy.special import cosdg, sindg

from fmmbie.errors import InputError
from fmmbie.geometry.shapes import Shape
from fmmbie.numerics import checks
from fmmbie.numerics.arrays import Array
from fmmbie.problem.materials import Material, Soft

FARTHEST_CELL = 10**12  # beyond this a coordinate no longer resolves a cell


@dataclass(frozen=True)
class Obstacle:
    """A shape, turned anticlockwise about its own origin and then moved to `center` in its cell."""

    shape: Shape
    boundary: Material = field(default_factory=Soft)
    center: tuple[float, float] = (0.0, 0.0)
    rotation_deg: float = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.shape, Shape):
            raise InputError("shape", f"expected a shape such as Circle(1.0), got {self.shape!r:.40}")
        if not isinstance(self.boundary, Material):
            raise InputError("boundary", f"expected a material such as Hard(), got {self.boundary!r:.40}")
        center, rotation = checks.pair("center", self.center), checks.real("rotation_deg", self.rotation_deg)
        checks.settle(self, center=center, rotation_deg=rotation)

    @property
    def turn(self) -> complex:
        degrees = math.fmod(self.rotation_deg, 360)
        return complex(cosdg(degrees), sindg(degrees))

    def outline(self, count: int = 400) -> Array:
        """About `count` points x + iy along the boundary, relative to the centre of its cell."""
        return complex(*self.center) + self.turn * self.shape.outline(count)


Contents = tuple[Obstacle, ...]


@dataclass(frozen=True, init=False)
class Structure:
    """Cell j is centred on (j · period, 0). It holds `defects[j]` if that is given, else `row`.

    A cell's contents are one obstacle or a list of them, possibly empty. A bare shape is a
    sound-soft obstacle.
    """

    row: Contents
    defects: Mapping[int, Contents]
    period: float

    def __init__(self, row: Any = (), defects: Mapping[int, Any] | None = None, period: float = math.tau):
        if not isinstance(defects, Mapping | None):
            raise InputError("defects", "expected a mapping from cell numbers to obstacles")
        cells = {
            checks.integer("cell", cell, -FARTHEST_CELL, FARTHEST_CELL): _contents("defects", contents)
            for cell, contents in (defects or {}).items()
        }
        period = checks.positive("period", period)
        checks.settle(self, row=_contents("row", row), defects=dict(sorted(cells.items())), period=period)

    def contents(self, cell: int) -> Contents:
        return self.defects.get(cell, self.row)


def _contents(key: str, given: Any) -> Contents:
    items = given if isinstance(given, Iterable) else [given]
    obstacles = tuple(Obstacle(item) if isinstance(item, Shape) else item for item in items)
    if not all(isinstance(item, Obstacle) for item in obstacles):
        raise InputError(key, f"expected obstacles or shapes, got {given!r:.40}")
    return obstacles
