"""The panels of one kind of cell."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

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
from fmmbie.runtime.scheduler import Scheduler


@dataclass(frozen=True)
class Piece:
    """One obstacle and its cuts."""

    placed: Placed
    cuts: Cuts

    @property
    def likeness(self) -> Hashable:
        """Equal for pieces whose panels differ by a rigid motion."""
        return self.placed.obstacle.shape, self.cuts.low.tobytes(), self.cuts.zoned.tobytes()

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
        alike: dict[Hashable, list[int]] = {}
        for number, piece in enumerate(self.pieces):
            alike.setdefault(piece.likeness, []).append(number)
        panels = Panels.join([_traced([self.pieces[i] for i in own]) for own in alike.values()])
        numbers = np.concatenate(list(alike.values()))
        body = np.repeat(numbers, [len(self.pieces[i].cuts.arc) for i in numbers])
        order = np.argsort(body, kind="stable")
        return Outline(panels[order], body[order], np.concatenate([p.cuts.corners for p in self.pieces]))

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

    @property
    def cuts(self) -> list[Cuts]:
        return [piece.cuts for piece in self.pieces]

    def cut(self, cuts: Sequence[Cuts]) -> "Mesh":
        """The same obstacles, cut there. Cuts only ever grow in number."""
        if all(len(new.arc) == len(old.arc) for new, old in zip(cuts, self.cuts, strict=True)):
            return self
        return Mesh(tuple(replace(piece, cuts=own) for piece, own in zip(self.pieces, cuts, strict=True)))

    def split(self, pieces: Array) -> "Mesh":
        parts = np.split(pieces, self.outline.first_panel[1:-1])
        return Mesh(tuple(piece.split(part) for piece, part in zip(self.pieces, parts, strict=True)))

    def boundary(self, k: complex, store: CornerStore) -> Boundary:
        materials = [piece.placed.obstacle.boundary for piece in self.pieces]
        likenesses = [piece.likeness for piece in self.pieces]
        return Boundary(k, self.outline, materials, likenesses, store)


def meshes_alone(
    contents: Sequence[Sequence[Placed]], resolution: Resolution, scheduler: Scheduler
) -> list[Mesh]:
    """`Mesh.alone` for each kind of cell, with the distinct obstacles shared among the ranks. Collective."""

    def look(placed: Placed) -> Hashable:
        return placed.obstacle.shape, placed.obstacle.boundary

    distinct: dict[Hashable, Placed] = {}
    for placed in chain(*contents):
        distinct.setdefault(look(placed), placed)
    cuts = dict(zip(distinct, scheduler.map(resolution.cut, list(distinct.values())), strict=True))
    return [Mesh(tuple(Piece(placed, cuts[look(placed)]) for placed in own)) for own in contents]


def _traced(alike: list[Piece]) -> Panels:
    obstacles, cuts = [piece.placed.obstacle for piece in alike], alike[0].cuts
    panels = cuts.trace(
        obstacles[0].shape, [o.turn for o in obstacles], [complex(*o.center) for o in obstacles]
    )
    shifts = np.repeat([piece.placed.shift for piece in alike], len(cuts.arc))
    return panels.shifted(shifts) if shifts.any() else panels
