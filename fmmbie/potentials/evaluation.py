"""The field of a boundary's densities at any targets, however close."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fmmbie.fmm import fmmlib
from fmmbie.fmm.tiles import CLEARANCE, Tiles
from fmmbie.geometry.locate import Outline, within
from fmmbie.geometry.panels import Panels
from fmmbie.geometry.points import Points
from fmmbie.numerics.arrays import Array, chunks, dot, groups, spans
from fmmbie.potentials import corners
from fmmbie.potentials.body import Body
from fmmbie.potentials.boundary import Boundary
from fmmbie.potentials.hankel import hankels
from fmmbie.potentials.kernels import CACHE_ENTRIES
from fmmbie.potentials.sides import sides
from fmmbie.potentials.skin import JOINT, MOST_DECAY, close_weights, split_lengths
from fmmbie.potentials.split import INSIDE, OUTSIDE, close_pairs, needs_split

CORNER_CLEARANCE = (
    3  # in inner panels: from this far, a corner zone's compressed density acts like the true one
)
PLAIN, HALVED, SPLIT = range(3)  # the rules for a target and a panel, from far to near
HALVING_FROM = 20_000  # pairs; with fewer, the kernel split is done sooner than the panels are halved
GATHERED = 2**22  # entries of density that are copied out at a time for close pairs

# Which of the value, ∂x and ∂y; a kernel; and the strengths that it takes.
Term = tuple[int, Array, Array]


@dataclass(frozen=True)
class Far:
    """A field whose sources are all at least `clearance` from the targets."""

    field: Callable[[Points], Array]
    clearance: float


@dataclass(frozen=True)
class Potential:
    """Charges and dipoles at the nodes of closed curves, each (nodes, sets, columns)."""

    k: complex
    outline: Outline
    charges: Array
    dipoles: Array

    @classmethod
    def outer(cls, boundary: Boundary, density: Array, targets: Points) -> "Potential":
        """What `density` (unknowns, sets, columns) radiates outwards, resolved for those targets."""
        if not (len(targets) and boundary.outline.corner.any()):
            first, sources = np.flatnonzero(np.diff(boundary.node_of, prepend=-1)), boundary.sources
            charges, dipoles = (
                np.add.reduceat(a[:, None, None] * density, first) for a in (sources.mono, sources.di)
            )
            return cls(boundary.k, boundary.outline, charges, dipoles)
        parts = [
            _resolved(body, 0, density[boundary.unknowns(b)], targets)
            for b, body in enumerate(boundary.bodies)
        ]
        return cls._join(boundary.k, parts)

    @classmethod
    def inner(cls, body: Body, density: Array, targets: Points) -> "Potential":
        """What a penetrable body's own `density` radiates inwards."""
        return cls._join(body.sides[1].k, [_resolved(body, 1, density, targets)])

    @classmethod
    def together(cls, potentials: Sequence[tuple["Potential", float]]) -> "Potential":
        """Several sheets as one, each moved along x."""
        own = [potential for potential, _ in potentials]
        outline = Outline.join([(potential.outline, shift) for potential, shift in potentials])
        return cls(
            own[0].k,
            outline,
            np.concatenate([s.charges for s in own]),
            np.concatenate([s.dipoles for s in own]),
        )

    @classmethod
    def _join(cls, k: complex, parts: list[tuple[Panels, Array, Array]]) -> "Potential":
        panels, charges, dipoles = zip(*parts, strict=True)
        return cls(k, Outline.of(panels), np.concatenate(charges), np.concatenate(dipoles))

    def field(
        self,
        targets: Points,
        which: Array,
        gradient: bool,
        accuracy: float,
        inside: bool = False,
        far: Far | None = None,
    ) -> Array:
        """(1, targets, columns), or with ∂x and ∂y (3, targets, columns). Target i sees set `which[i]`.

        A target on a curve takes the limit from `inside` or outside. A `far` field is added.
        """
        panels, z = self.outline.panels, targets.z
        result = np.zeros((1 + 2 * gradient, len(targets), self.charges.shape[2]), complex)
        rest = np.ones(len(z), bool)
        target = panel = np.zeros(0, int)
        if tiles := Tiles.cover(self.k, z, which, accuracy, far.clearance if far else np.inf):
            rest[tiles.members] = False
            result[:, tiles.members], target, panel = self._by_tiles(tiles, targets, gradient, far)
        others = np.flatnonzero(rest)
        result[:, others], near, close = self._by_sums(targets[others], which[others], gradient, accuracy)
        if far:
            result[:, others] += far.field(targets[others])
        target, panel = np.concatenate([target, others[near]]), np.concatenate([panel, close])

        # What is left is each target's own few panels: by the plain rule, a finer one, or the kernel split.
        close = np.abs(z[target] - panels.middles[panel]) <= panels.lengths[panel]
        halving = len(target) >= HALVING_FROM and self.k.imag * panels.lengths.max() <= MOST_DECAY
        split = close & needs_split(panels, panel, z[target]) if halving else close
        side = INSIDE if inside else OUTSIDE
        for tier, pairs in groups(close.astype(int) + split):
            potential = self._finer if tier == HALVED else self
            width, fine = len(potential.charges) // len(panels), potential.outline.panels
            entries = min(CACHE_ENTRIES * (8 if tier == SPLIT else 1), GATHERED / result.shape[2])
            for part in chunks(len(pairs), entries / panels.order):
                these, own = target[pairs[part]], panel[pairs[part]]
                nodes = width * own[:, None] + np.arange(width)
                if tier == SPLIT:
                    terms = self._split_terms(targets[these], own, gradient, side)
                else:
                    terms = potential._terms(
                        targets[these, None] - fine.nodes[nodes], fine.normals[nodes], gradient
                    )
                for row, kernel, strengths in terms:
                    sums = np.einsum("pn,pnc->pc", kernel, strengths[nodes, which[these, None]])
                    np.add.at(result[row], these, sums)
        return result

    def _by_tiles(
        self, tiles: Tiles, targets: Points, gradient: bool, far: Far | None
    ) -> tuple[Array, Array, Array]:
        """The far panels' field at the tiles' members, and the (target, panel) pairs that it leaves out."""
        panels, rings = self.outline.panels, tiles.rings
        reach = np.maximum(panels.lengths + tiles.radius, panels.lengths / 2 + CLEARANCE * tiles.radius)
        tile, panel = within(tiles.centres, panels.middles, reach)
        count = rings.anchor.shape[1]
        samples = rings.ravel()
        skipped = (count * tile[:, None] + np.arange(count)).ravel(), np.repeat(panel, count)
        values = self._plain(samples, np.repeat(tiles.labels, count), *skipped, gradient)
        if far:
            values += far.field(samples)
        pair, member = spans(tiles.first[tile], np.diff(tiles.first)[tile])
        spread = tiles.spread(values.reshape(len(values), len(rings), count, -1), targets)
        return spread, tiles.members[member], panel[pair]

    def _by_sums(
        self, targets: Points, which: Array, gradient: bool, accuracy: float
    ) -> tuple[Array, Array, Array]:
        """The plain rule at the targets, and the close (target, panel) pairs that it leaves out."""
        panels = self.outline.panels
        result = np.zeros((1 + 2 * gradient, len(targets), self.charges.shape[2]), complex)
        target, panel = close_pairs(panels, targets.z)
        direct = np.ones(len(targets), bool)
        if fmmlib.pays(self.k, panels.nodes.z, targets.z, self.charges[0].size):
            direct = np.isin(np.arange(len(targets)), target)
            for number, these in groups(np.where(direct, -1, which)):
                if number >= 0:
                    result[:, these] = self._by_fmm(number, targets[these].z, gradient, accuracy)
        chosen = np.flatnonzero(direct)
        chosen = chosen[np.argsort(which[chosen], kind="stable")]
        place = np.empty(len(targets), int)
        place[chosen] = np.arange(len(chosen))
        result[:, chosen] = self._plain(targets[chosen], which[chosen], place[target], panel, gradient)
        return result, target, panel

    def _by_fmm(self, number: int, targets: Array, gradient: bool, accuracy: float) -> Array:
        panels = self.outline.panels
        strengths = zip(self.charges[:, number].T, self.dipoles[:, number].T, strict=True)
        sums = [
            fmmlib.field(self.k, panels.nodes.z, panels.normals, *s, targets, gradient, accuracy)
            for s in strengths
        ]
        return np.stack(sums, axis=-1)

    def _plain(self, targets: Points, which: Array, target: Array, panel: Array, gradient: bool) -> Array:
        """The plain rule over all pairs but (`target`, `panel`). `which` ascends."""
        panels = self.outline.panels
        result = np.zeros((1 + 2 * gradient, len(targets), self.charges.shape[2]), complex)
        order = np.argsort(target)
        target, panel = target[order], panel[order]
        for part in chunks(len(targets), max(CACHE_ENTRIES / len(panels.nodes), min(64, result.shape[2]))):
            gap = targets[part, None] - panels.nodes
            pairs = slice(*np.searchsorted(target, [part.start, part.stop]))
            skipped = target[pairs] - part.start, panel[pairs]
            gap.reshape(len(gap), -1, panels.order)[skipped] = 1 / abs(self.k)
            sets, starts = np.unique(which[part], return_index=True)
            for row, kernel, strengths in self._terms(gap, panels.normals, gradient):
                kernel.reshape(len(gap), -1, panels.order)[skipped] = 0
                for number, start, stop in zip(sets, starts, [*starts[1:], len(gap)], strict=True):
                    result[row, part][start:stop] += kernel[start:stop] @ strengths[:, number]
        return result

    def _terms(self, gap: Array, normals: Array, gradient: bool) -> list[Term]:
        """The plain kernels for targets at `gap` from the nodes. See `kernels.entries`."""
        k, r = self.k if self.k.imag else self.k.real, np.sqrt(dot(gap, gap))
        h0, *more = hankels(self.k, r, 2 if self._has_dipoles or gradient else 1)
        h1, terms = more[0] * (k / r) if more else h0, [(0, h0, self.charges)]
        if gradient:
            terms += [(1, h1 * -gap.real, self.charges), (2, h1 * -gap.imag, self.charges)]
        if self._has_dipoles:
            along = dot(gap, normals)
            terms.append((0, h1 * along, self.dipoles))
        if self._has_dipoles and gradient:
            bend = (k * k * h0 - 2 * h1) * (along / (r * r))
            terms.append((1, h1 * normals.real + bend * gap.real, self.dipoles))
            terms.append((2, h1 * normals.imag + bend * gap.imag, self.dipoles))
        return terms

    def _split_terms(self, targets: Points, panel: Array, gradient: bool, side: int) -> list[Term]:
        outline, lengths = self.outline, split_lengths(self.k, self.outline.panels)
        joints = JOINT * np.minimum(
            lengths[:, None], lengths[np.column_stack([outline.preceding, outline.following])]
        )
        directions = [np.full(len(panel), axis) for axis in (1 + 0j, 1j)] if gradient else []
        weights = close_weights(
            self.k, outline.panels, panel, targets, side, directions, self._has_dipoles, joints
        )
        return [
            (row, kernel, strengths)
            for row, kernels in enumerate(weights)
            for kernel, strengths in zip(kernels, (self.charges, self.dipoles), strict=False)
        ]

    @cached_property
    def _finer(self) -> "Potential":
        """The same densities with each panel halved."""
        panels = self.outline.panels
        halves, upsample = panels.halved(), panels.rule.halving

        def carried(strengths: Array, weights: Array, new_weights: Array) -> Array:
            values = (strengths / weights[:, None, None]).reshape(len(panels), panels.order, -1)
            return (upsample @ values).reshape(-1, *strengths.shape[1:]) * new_weights[:, None, None]

        plain = np.tile(panels.rule.weights, len(panels))
        charges = carried(self.charges, plain, np.tile(plain, 2) / 2)
        outline = Outline(halves, np.repeat(self.outline.body, 2), np.zeros(len(halves), bool))
        return Potential(self.k, outline, charges, carried(self.dipoles, panels.weights, halves.weights))

    @cached_property
    def _has_dipoles(self) -> bool:
        return bool(self.dipoles.any())


def _resolved(body: Body, medium: int, density: Array, targets: Points) -> tuple[Panels, Array, Array]:
    """A body's panels, charges and dipoles, with each corner refined as far as the targets need."""
    panels, sources = body.panels, body.sides[medium].sources
    depths = _depths(body, targets)
    if depths:
        flat = density.reshape(len(panels), body.width, -1)
        parts, values, origins = [panels], [flat], [np.arange(len(panels))]
        for corner, depth in depths.items():
            zone = body.corner_zones[corner]
            parts.append(corners.refined(panels[zone], depth))
            fine = body.corners[corner].resolve(flat[zone].reshape(4 * body.width, -1), depth)
            values.append(fine.reshape(len(parts[-1]), body.width, -1))
            origins.append(np.repeat(zone[1:3], len(parts[-1]) // 2))
        order = np.argsort(np.concatenate(origins), kind="stable")
        order = order[~np.isin(order, body.corner_zones[list(depths), 1:3])]
        panels = Panels.join(parts)[order]
        density = np.concatenate(values)[order].reshape(-1, *density.shape[1:])
        sources = sides(body.k, panels, body.equation, panels.lengths, body.perimeter)[medium].sources
    shape = (len(panels) * panels.order, -1, *density.shape[1:])
    charges, dipoles = (
        (a[:, None, None] * density).reshape(shape).sum(axis=1) for a in (sources.mono, sources.di)
    )
    return panels, charges, dipoles


def _depths(body: Body, targets: Points) -> dict[int, int]:
    """For each corner with a target near it, how often its corner zone must be halved, less one."""
    if not len(body.corner_zones) or not len(targets):
        return {}
    tips = body.panels.start[body.corner_zones[:, 2]]
    reach = CORNER_CLEARANCE * body.panels.lengths[body.corner_zones[:, 1:3]].max(axis=1)
    nearest = np.full(len(tips), np.inf)
    for part in chunks(len(targets), GATHERED / len(tips)):
        nearest = np.minimum(nearest, np.abs(targets[part, None] - tips).min(axis=0))
    levels = np.log2(reach / np.maximum(nearest, reach * 2.0**-corners.DEEPEST))
    return {int(corner): int(levels[corner]) for corner in np.flatnonzero(levels > 0)}
