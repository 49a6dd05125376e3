"""The panels of one kind of cell."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fmmbie.geometry import refine
from fmmbie.geometry.locate import Outline
from fmmbie.geometry.panels import Cuts, Panels
from fmmbie.meshing.layout import Placed
from fmmbie.meshing.resolution import FULL_ORDER, Resolution
from fmmbie.numerics.arrays import Array
from fmmbie.potentials.body import CornerStore
from fmmbie.potentials.boundary import Boundary
from fmmbie.potentials.equations import Equation
from fmmbie.problem.materials import COVER


@dataclass(frozen=True)
class Piece:
    """One obstacle and its cuts."""

    placed: Placed
    cuts: Cuts

    @cached_property
    def panels(self) -> Panels:
        obstacle = self.placed.obstacle
        panels = self.cuts.trace(obstacle.shape, obstacle.turn, complex(*obstacle.center))
        return panels.shifted(self.placed.shift) if self.placed.shift else panels

    def split(self, pieces: Array) -> "Piece":
        if (pieces == 1).all():
            return self
        return replace(self, cuts=refine.split(self.cuts, pieces))


@dataclass(frozen=True)
class Mesh:
    """The obstacles of one kind of cell."""

    pieces: tuple[Piece, ...]

    @classmethod
    def alone(cls, contents: Sequence[Placed], resolution: Resolution) -> "Mesh":
        """Resolve each obstacle as if nothing else were there."""
        return cls(tuple(Piece(placed, resolution.cut(placed)) for placed in contents))

    @cached_property
    def outline(self) -> Outline:
        corners = [piece.cuts.corners for piece in self.pieces]
        return Outline.of([piece.panels for piece in self.pieces], corners)

    @property
    def unknowns(self) -> int:
        equations = (Equation.between(COVER, piece.placed.obstacle.boundary) for piece in self.pieces)
        return self.outline.panels.order * int(
            np.diff(self.outline.first_panel) @ [len(own.fluxes) for own in equations]
        )

    @property
    def is_rationed(self) -> bool:
        """Whether its order or its weak corners limit its accuracy, which splitting panels hardly mends."""
        return self.outline.panels.order < FULL_ORDER or bool(self.outline.weak_corner.any())

    def split(self, pieces: Array) -> "Mesh":
        parts = np.split(pieces, self.outline.first_panel[1:-1])
        return Mesh(tuple(piece.split(part) for piece, part in zip(self.pieces, parts, strict=True)))

    def boundary(self, k: complex, store: CornerStore) -> Boundary:
        materials = [piece.placed.obstacle.boundary for piece in self.pieces]
        likenesses = [(piece.placed.obstacle.shape, piece.cuts.low.tobytes()) for piece in self.pieces]
        return Boundary(k, self.outline, materials, likenesses, store)
