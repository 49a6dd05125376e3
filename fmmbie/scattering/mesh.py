"""Cut each kind of cell into panels that resolve its shapes and the wavelength."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from fmmbie import limits
from fmmbie.arrays import Array
from fmmbie.errors import InputError
from fmmbie.geometry import refine
from fmmbie.geometry.locate import Outline
from fmmbie.geometry.panels import ORDER, Cuts, Panels
from fmmbie.geometry.shapes import Shape
from fmmbie.potentials.body import Body, CornerStore
from fmmbie.potentials.boundary import Boundary
from fmmbie.potentials.conditions import Condition
from fmmbie.scattering.layout import Placed

SHORTEST = 1e-14  # panel, in its arc's parameter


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

    @cached_property
    def stars(self) -> Array:
        return self.cuts.stars(self.placed.obstacle.shape)

    def split(self, pieces: Array) -> "Piece":
        return replace(self, cuts=refine.split(self.cuts, self.stars, pieces)) if (pieces > 1).any() else self


@dataclass(frozen=True)
class Mesh:
    """The obstacles of one kind of cell."""

    pieces: tuple[Piece, ...]

    @classmethod
    def alone(
        cls, contents: Sequence[Placed], k: complex, accuracy: float, longest: float, least_nodes: int
    ) -> "Mesh":
        """Resolve each obstacle as if nothing else were there."""

        def piece(placed: Placed) -> Piece:
            shape, condition = placed.obstacle.shape, placed.obstacle.boundary
            try:
                return Piece(placed, _cuts(shape, condition, k, accuracy, longest, least_nodes))
            except InputError as error:
                raise InputError(error.key or placed.key, f"{placed} {error.problem}") from None

        return cls(tuple(map(piece, contents)))

    @cached_property
    def first_panel(self) -> Array:
        return np.cumsum([0, *(len(piece.cuts.arc) for piece in self.pieces)])

    @cached_property
    def stars(self) -> Array:
        return np.concatenate(
            [piece.stars + first for piece, first in zip(self.pieces, self.first_panel, strict=False)]
        )

    @cached_property
    def outline(self) -> Outline:
        return Outline.of([piece.panels for piece in self.pieces], self.stars[:, 2])

    @property
    def unknowns(self) -> int:
        return sum(ORDER * len(p.cuts.arc) * len(p.placed.obstacle.boundary.fluxes) for p in self.pieces)

    def split(self, pieces: Array) -> "Mesh":
        parts = np.split(pieces, self.first_panel[1:-1])
        return Mesh(tuple(piece.split(part) for piece, part in zip(self.pieces, parts, strict=True)))

    def boundary(self, k: complex, store: CornerStore) -> Boundary:
        def body(piece: Piece) -> Body:
            obstacle = piece.placed.obstacle
            likeness = obstacle.shape, obstacle.boundary, piece.cuts.low.tobytes()
            return Body(k, piece.panels, obstacle.boundary, piece.stars, likeness, store)

        return Boundary(tuple(map(body, self.pieces)))


@lru_cache(maxsize=256)
def _cuts(
    shape: Shape, condition: Condition, k: complex, accuracy: float, longest: float, least_nodes: int
) -> Cuts:
    inner = k * condition.refraction
    size = max(abs(k), abs(inner), condition.surface_wavenumber)
    decay = max(k.imag, abs(inner.imag))
    wavenumber = complex(np.sqrt(max(size**2 - decay**2, 0)), decay)
    outline = shape.outline()
    perimeter = np.abs(outline - np.roll(outline, 1)).sum()
    longest = min(longest, ORDER * perimeter / least_nodes) if least_nodes else longest
    refuse_excess(ORDER * perimeter * max(size / (2 * refine.MOST_RADIANS), decay / 2, 1 / longest))

    def resolved(cuts: Cuts) -> tuple[Cuts, Array]:
        while (need := refine.for_shape(shape, cuts, wavenumber, longest, accuracy)).max() > 1 + 1e-9:
            pieces = np.ceil(need - 1e-9).astype(int).clip(1)
            if (cuts.high - cuts.low)[pieces > 1].min() < SHORTEST**0.7:
                raise InputError("", "has a cusp, or is too sharp to resolve; round it off or mark a corner")
            refuse_excess(ORDER * pieces.sum())
            cuts = refine.split(cuts, cuts.stars(shape), pieces)
        return cuts, need

    cuts, need = resolved(refine.first_cuts(shape))
    cuts = min(
        cuts, resolved(refine.even_out(cuts, cuts.stars(shape), need))[0], key=lambda own: len(own.arc)
    )
    _refuse_crossing(shape, cuts)
    return cuts


def _refuse_crossing(shape: Shape, cuts: Cuts) -> None:
    panels = cuts.trace(shape)
    outline = Outline.of([panels])
    ends = panels.velocities(np.array([-1.0, 1.0]))
    folded = np.abs(np.angle(-ends[:, 0] / ends[outline.preceding, 1])) < 1e-6
    for z in np.concatenate([panels.start.z[folded], outline.crossings() if shape.may_cross else []])[:1]:
        raise InputError(
            "", f"crosses or folds back on itself near ({z.real:.4g}, {z.imag:.4g}); list its points in order"
        )


def refuse_excess(unknowns: float) -> None:
    if unknowns > limits.MOST_UNKNOWNS:
        remedy = "lower the wavenumber, loosen the tolerance or simplify the shapes"
        raise InputError("wavenumber", f"needs over {limits.MOST_UNKNOWNS:,} unknowns; {remedy}")
