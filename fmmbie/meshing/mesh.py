"""Cut each kind of cell into panels that resolve its shapes and the wavelength."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from fmmbie.errors import InputError
from fmmbie.geometry import refine
from fmmbie.geometry.locate import Outline
from fmmbie.geometry.panels import ORDER, Cuts, Panels
from fmmbie.geometry.shapes import Shape
from fmmbie.meshing.layout import Placed
from fmmbie.numerics.arrays import Array
from fmmbie.potentials.body import CornerStore
from fmmbie.potentials.boundary import Boundary
from fmmbie.potentials.equations import Equation
from fmmbie.problem import limits
from fmmbie.problem.materials import COVER, Material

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

    def split(self, pieces: Array) -> "Piece":
        if (pieces == 1).all():
            return self
        zones = self.cuts.corner_zones(self.placed.obstacle.shape)
        return replace(self, cuts=refine.split(self.cuts, zones, pieces))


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
            shape, material = placed.obstacle.shape, placed.obstacle.boundary
            try:
                return Piece(placed, _cuts(shape, material, k, accuracy, longest, least_nodes))
            except InputError as error:
                raise InputError(error.key or placed.key, f"{placed} {error.problem}") from None

        return cls(tuple(map(piece, contents)))

    @cached_property
    def outline(self) -> Outline:
        corners = [piece.cuts.corners(piece.placed.obstacle.shape) for piece in self.pieces]
        return Outline.of([piece.panels for piece in self.pieces], corners)

    @property
    def unknowns(self) -> int:
        equations = (Equation.between(COVER, piece.placed.obstacle.boundary) for piece in self.pieces)
        return ORDER * int(np.diff(self.outline.first_panel) @ [len(own.fluxes) for own in equations])

    def split(self, pieces: Array) -> "Mesh":
        parts = np.split(pieces, self.outline.first_panel[1:-1])
        return Mesh(tuple(piece.split(part) for piece, part in zip(self.pieces, parts, strict=True)))

    def boundary(self, k: complex, store: CornerStore) -> Boundary:
        materials = [piece.placed.obstacle.boundary for piece in self.pieces]
        likenesses = [(piece.placed.obstacle.shape, piece.cuts.low.tobytes()) for piece in self.pieces]
        return Boundary(k, self.outline, materials, likenesses, store)


@lru_cache(maxsize=256)
def _cuts(
    shape: Shape, material: Material, k: complex, accuracy: float, longest: float, least_nodes: int
) -> Cuts:
    inner = k * material.refraction
    size = max(abs(k), abs(inner), material.surface_wavenumber)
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
            cuts = refine.split(cuts, cuts.corner_zones(shape), pieces)
        return cuts, need

    cuts, need = resolved(refine.first_cuts(shape))
    cuts = min(
        cuts, resolved(refine.even_out(cuts, cuts.corner_zones(shape), need))[0], key=lambda own: len(own.arc)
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
