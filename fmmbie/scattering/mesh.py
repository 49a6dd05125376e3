"""Cut each kind of cell into panels, for its own shapes and for everything that stands near them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from fmmbie import limits
from fmmbie.arrays import Array
from fmmbie.errors import InputError
from fmmbie.geometry import refine
from fmmbie.geometry.locate import Feet, Outline, overlapping
from fmmbie.geometry.panels import ORDER, Cuts, Panels
from fmmbie.geometry.shapes import Shape
from fmmbie.potentials.body import Body, CornerStore
from fmmbie.potentials.boundary import Boundary
from fmmbie.potentials.conditions import Condition
from fmmbie.potentials.evaluation import CORNER_CLEARANCE
from fmmbie.scattering.layout import Placed

TOUCHING = 1e-11  # obstacles this close, relative to their coordinates, cannot be told from touching ones
SHORTEST = 1e-14  # panel, in its arc's parameter
CORNER_STRENGTH = 0.03  # a corner's singularity against a point source's, in the 16th coefficient
SOURCE_NOISE = 4e-15  # the rounding in a source's tail
BESIDE_A_STAR = 3e-13  # what a dyadic grading leaves of a point source's flux; finer would gain nothing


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
        body = np.repeat(np.arange(len(self.pieces)), np.diff(self.first_panel))
        return Outline(
            Panels.join([p.panels for p in self.pieces]),
            body,
            np.isin(np.arange(len(body)), self.stars[:, 2]),
        )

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


class Surroundings:
    """A kind of cell with its neighbours, and the point sources that any cell of its kind has near it."""

    def __init__(
        self, own: Mesh, neighbours: Sequence[tuple[Mesh, int]], period: float, sources: Array
    ) -> None:
        parts = [(own, 0), *neighbours]
        self.own, self.sources = own, sources
        self.names = [(piece.placed, m) for mesh, m in parts for piece in mesh.pieces]
        firsts = np.cumsum([0, *(len(mesh.pieces) for mesh, _ in parts)])
        self.all = Outline.join([(mesh.outline, m * period) for mesh, m in parts])
        self.corners = self.all.panels.start.z[self.all.corner]
        for (mesh, m), first in zip(parts, firsts, strict=False):
            self._refuse_nesting(mesh, m * period, first)
        self.clearances = self._clearances()

    def resolve(self, mesh: Mesh, accuracy: float) -> Mesh:
        """Refine a mesh of this cell until all that is near it is resolved."""
        fresh = np.ones(len(mesh.pieces), bool)
        while True:
            pieces = 1 + self._too_coarse(mesh, np.flatnonzero(fresh[mesh.outline.body]), accuracy)
            if (pieces == 1).all():
                return mesh
            fresh = np.maximum.reduceat(pieces, mesh.first_panel[:-1]) > 1
            mesh = mesh.split(pieces)
            _refuse_excess(mesh.unknowns)

    def _too_coarse(self, mesh: Mesh, fresh: Array, accuracy: float) -> Array:
        outline, stars = mesh.outline, mesh.stars
        panels, body = outline.panels[fresh], outline.body[fresh]
        coarse = np.zeros(len(outline.body), bool)
        _, panel, tail = refine.pole_tails(panels, self.sources)
        coarse[fresh[panel[tail > max(accuracy / 5, SOURCE_NOISE)]]] = True

        corner, panel, tail = refine.pole_tails(panels, self.corners)
        star_of = np.full(len(coarse), -1)
        star_of[stars] = np.arange(len(stars))[:, None]  # this cell's corners come first
        felt = (tail > max(accuracy / CORNER_STRENGTH, BESIDE_A_STAR)) & (star_of[fresh[panel]] != corner)
        coarse[fresh[panel[felt]]] = True

        panel, other, distance, rho = refine.gaps(panels, body, self.all)
        for i in np.flatnonzero(
            distance < TOUCHING * np.maximum(np.abs(panels.middles), panels.lengths)[panel]
        )[:1]:
            self._refuse(body[panel[i]], other[i])
        # Inside a re-entrant corner the gap closes at the corner, which has its own treatment.
        wedge = (other == body[panel]) & (star_of[fresh[panel]] >= 0)
        needed = np.where(
            other == body[panel], min(5.5, accuracy ** (-1 / ORDER)), 0.9 * accuracy ** (-1 / ORDER)
        )
        coarse[fresh[panel[(rho < needed) & ~wedge]]] = True

        coarse[
            stars[CORNER_CLEARANCE * outline.panels.lengths[stars[:, 1:3]].max(axis=1) > self.clearances, 2]
        ] = True
        return coarse & (
            np.concatenate([piece.cuts.high - piece.cuts.low for piece in mesh.pieces]) > SHORTEST
        )

    def _clearances(self) -> Array:
        """From each of this cell's corners to the nearest source, or panel that is not on one of its arcs."""
        own, panels = self.own, self.all.panels
        tips, reach = panels.start[own.stars[:, 2]], 2 * CORNER_CLEARANCE * panels.lengths[own.stars[:, 2]]
        if not len(tips):
            return np.zeros(0)
        arcs = -1 - np.arange(len(panels))
        arcs[: own.first_panel[-1]] = np.cumsum(np.concatenate([piece.cuts.low == 0 for piece in own.pieces]))
        corner, panel = overlapping(tips.z, reach, panels.middles, panels.lengths / 2)
        apart = (arcs[panel, None] != arcs[own.stars[corner, 1:3]]).all(axis=1)
        corner, panel = corner[apart], panel[apart]
        distance = np.abs(Feet.find(panels, panel, tips[corner]).gap)
        for i in np.flatnonzero(distance < TOUCHING * np.maximum(np.abs(tips.z), reach)[corner])[:1]:
            self._refuse(self.all.body[own.stars[corner[i], 2]], self.all.body[panel[i]])
        nearest = np.abs(tips.z[:, None] - self.sources).min(axis=1, initial=np.inf)
        np.minimum.at(nearest, corner, distance)
        return nearest

    def _refuse_nesting(self, other: Mesh, shift: float, first: int) -> None:
        """Crossings show up as the mesh closes in on them, but one obstacle inside another would not."""
        panels, starts = self.own.outline.panels, self.own.first_panel[:-1]
        nodes = np.arange(len(panels)) * ORDER + ORDER // 2
        just_outside = panels.nodes.z[nodes] + 1e-6 * panels.lengths * panels.normals[nodes]
        hosts = other.outline.enclosing(just_outside - shift)
        for body in np.flatnonzero(np.minimum.reduceat(hosts, starts) >= 0)[:1]:
            self._refuse(body, first + min(hosts[starts[body]], len(other.pieces) - 1))

    def _refuse(self, body: int, other: int) -> None:
        (first, here), (second, there) = self.names[body], self.names[other]
        shift = there - here
        where = (
            f", {abs(shift)} cell{'s' * (abs(shift) > 1)} to its {'right' if shift > 0 else 'left'}"
            if shift
            else ""
        )
        whom = "itself" if body == other else f"{'its own copy' if first == second else second}{where}"
        key = "defect" if "defect" in (first.key, second.key) else "obstacle"
        raise InputError(key, f"{first} touches or overlaps {whom}; move or shrink it")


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
    _refuse_excess(ORDER * perimeter * max(size / (2 * refine.MOST_RADIANS), decay / 2, 1 / longest))

    def resolved(cuts: Cuts) -> tuple[Cuts, Array]:
        while (need := refine.for_shape(shape, cuts, wavenumber, longest, accuracy)).max() > 1 + 1e-9:
            pieces = np.ceil(need - 1e-9).astype(int).clip(1)
            if (cuts.high - cuts.low)[pieces > 1].min() < SHORTEST**0.7:
                raise InputError("", "has a cusp, or is too sharp to resolve; round it off or mark a corner")
            _refuse_excess(ORDER * pieces.sum())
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
    outline = Outline(panels, np.zeros(len(panels), int), np.zeros(len(panels), bool))
    ends = panels.velocities(np.array([-1.0, 1.0]))
    folded = np.abs(np.angle(-ends[:, 0] / ends[outline.preceding, 1])) < 1e-6
    for z in np.concatenate([panels.start.z[folded], outline.crossings() if shape.may_cross else []])[:1]:
        raise InputError(
            "", f"crosses or folds back on itself near ({z.real:.4g}, {z.imag:.4g}); list its points in order"
        )


def _refuse_excess(unknowns: float) -> None:
    if unknowns > limits.MOST_UNKNOWNS:
        remedy = "lower the wavenumber, loosen the tolerance or simplify the shapes"
        raise InputError("wavenumber", f"needs over {limits.MOST_UNKNOWNS:,} unknowns; {remedy}")
