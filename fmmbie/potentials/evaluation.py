"""The field of a boundary's densities at any targets, however close."""

from dataclasses import dataclass

import numpy as np

from fmmbie.arrays import Array, chunks, dot, groups
from fmmbie.fmm import fmmlib
from fmmbie.geometry.locate import Outline
from fmmbie.geometry.panels import ORDER, Panels
from fmmbie.geometry.points import Points
from fmmbie.potentials import corners
from fmmbie.potentials.body import Body
from fmmbie.potentials.boundary import Boundary
from fmmbie.potentials.hankel import hankels
from fmmbie.potentials.kernels import CACHE_ENTRIES
from fmmbie.potentials.layers import layers
from fmmbie.potentials.split import INSIDE, OUTSIDE, close_pairs, close_weights

CORNER_CLEARANCE = 3  # in inner panels: from this far, a star's compressed density acts like the true one
JOINT = 1e-3  # in panel lengths: this near a joint, the density's tiny jump there must not be differentiated
GATHERED = 2**22  # entries of density that are copied out at a time for close pairs


@dataclass(frozen=True)
class Sheet:
    """Charges and dipoles at the nodes of closed curves, each (nodes, sets, columns)."""

    k: complex
    outline: Outline
    charges: Array
    dipoles: Array

    @classmethod
    def outer(cls, boundary: Boundary, density: Array, targets: Points) -> "Sheet":
        """What `density` (unknowns, sets, columns) radiates outwards, resolved for those targets."""
        parts = [
            _resolved(body, 0, density[boundary.unknowns(b)], targets)
            for b, body in enumerate(boundary.bodies)
        ]
        return cls._join(boundary.k, parts)

    @classmethod
    def inner(cls, body: Body, density: Array, targets: Points) -> "Sheet":
        """What a penetrable body's own `density` radiates inwards."""
        return cls._join(body.layers[1].k, [_resolved(body, 1, density, targets)])

    @classmethod
    def _join(cls, k: complex, parts: list[tuple[Panels, Array, Array]]) -> "Sheet":
        panels, charges, dipoles = zip(*parts, strict=True)
        body = np.repeat(np.arange(len(parts)), [len(part) for part in panels])
        outline = Outline(Panels.join(panels), body, np.zeros(len(body), bool))
        return cls(k, outline, np.concatenate(charges), np.concatenate(dipoles))

    def field(
        self, targets: Points, which: Array, gradient: bool, accuracy: float, inside: bool = False
    ) -> Array:
        """(1, targets, columns), or with ∂x and ∂y (3, targets, columns). Target i sees set `which[i]`.

        A target on a curve takes the limit from `inside` or outside.
        """
        panels = self.outline.panels
        result = np.zeros((1 + 2 * gradient, len(targets), self.charges.shape[2]), complex)
        target, panel = close_pairs(panels, targets.z)
        direct = np.ones(len(targets), bool)
        if fmmlib.pays(self.k, panels.nodes.z, targets.z, self.charges[0].size):
            direct = np.isin(np.arange(len(targets)), target)
            for number, part in groups(np.where(direct, -1, which)):
                if number >= 0:
                    result[:, part] = self._by_fmm(number, targets[part].z, gradient, accuracy)
        chosen = np.flatnonzero(direct)
        chosen = chosen[np.argsort(which[chosen], kind="stable")]
        place = np.empty(len(targets), int)
        place[chosen] = np.arange(len(chosen))
        result[:, chosen] = self._plain(targets[chosen], which[chosen], place[target], panel, gradient)
        for part in chunks(len(target), GATHERED / (ORDER * (result.shape[2] + 8))):
            these = target[part]
            close = self._close(
                targets[these], which[these], panel[part], gradient, INSIDE if inside else OUTSIDE
            )
            np.add.at(result, (slice(None), these), close)
        return result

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
        k, panels, has_dipoles = self.k, self.outline.panels, self.dipoles.any()
        result = np.zeros((1 + 2 * gradient, len(targets), self.charges.shape[2]), complex)
        order = np.argsort(target)
        target, panel = target[order], panel[order]
        rows = max(CACHE_ENTRIES / len(panels.nodes), min(64, result.shape[2]))
        for part in chunks(len(targets), rows):
            gap = targets[part, None] - panels.nodes
            r = np.sqrt(dot(gap, gap))
            pairs = slice(*np.searchsorted(target, [part.start, part.stop]))
            close = target[pairs] - part.start, panel[pairs]
            r.reshape(len(r), -1, ORDER)[close] = 1 / abs(k)
            radial = hankels(k, r, 2 if has_dipoles or gradient else 1)
            for values in radial:
                values.reshape(len(r), -1, ORDER)[close] = 0
            h0 = radial[0]
            terms = [(0, h0, self.charges)]
            if has_dipoles or gradient:
                h1 = radial[1] * ((k if k.imag else k.real) / r)
            if gradient:
                terms += [(1, h1 * -gap.real, self.charges), (2, h1 * -gap.imag, self.charges)]
            if has_dipoles:
                along = dot(gap, panels.normals)
                terms.append((0, h1 * along, self.dipoles))
            if has_dipoles and gradient:
                bend = (k * k * h0 - 2 * h1) * (along / (r * r))
                terms.append((1, h1 * panels.normals.real + bend * gap.real, self.dipoles))
                terms.append((2, h1 * panels.normals.imag + bend * gap.imag, self.dipoles))
            sets, starts = np.unique(which[part], return_index=True)
            for number, start, stop in zip(sets, starts, [*starts[1:], len(r)], strict=True):
                for row, kernel, strengths in terms:
                    result[row, part][start:stop] += kernel[start:stop] @ strengths[:, number]
        return result

    def _close(self, targets: Points, which: Array, panel: Array, gradient: bool, side: int) -> Array:
        outline, has_dipoles = self.outline, bool(self.dipoles.any())
        lengths = outline.panels.lengths
        joints = JOINT * np.minimum(
            lengths[:, None], lengths[np.column_stack([outline.preceding, outline.following])]
        )
        directions = [np.full(len(panel), axis) for axis in (1 + 0j, 1j)] if gradient else []
        weights = close_weights(self.k, outline.panels, panel, targets, side, directions, has_dipoles, joints)
        nodes = ORDER * panel[:, None] + np.arange(ORDER)
        strengths = (self.charges, self.dipoles)[: 1 + has_dipoles]
        parts = [
            weights[:, i].swapaxes(0, 1) @ part[nodes, which[:, None]] for i, part in enumerate(strengths)
        ]
        return np.sum(parts, axis=0).swapaxes(0, 1)


def _resolved(body: Body, medium: int, density: Array, targets: Points) -> tuple[Panels, Array, Array]:
    """A body's panels, charges and dipoles, with each corner refined as far as the targets need."""
    panels, sources = body.panels, body.layers[medium].sources
    depths = _depths(body, targets)
    if depths:
        flat = density.reshape(len(panels), body.width, -1)
        parts, values, origins = [panels], [flat], [np.arange(len(panels))]
        for corner, depth in depths.items():
            star = body.stars[corner]
            parts.append(corners.refined(panels[star], depth))
            fine = body.corners[corner].resolve(flat[star].reshape(4 * body.width, -1), depth)
            values.append(fine.reshape(len(parts[-1]), body.width, -1))
            origins.append(np.repeat(star[1:3], len(parts[-1]) // 2))
        order = np.argsort(np.concatenate(origins), kind="stable")
        order = order[~np.isin(order, body.stars[list(depths), 1:3])]
        panels = Panels.join(parts)[order]
        density = np.concatenate(values)[order].reshape(-1, *density.shape[1:])
        sources = layers(body.k, panels, body.condition, panels.lengths, body.perimeter)[medium].sources
    shape = (len(panels) * ORDER, -1, *density.shape[1:])
    charges, dipoles = (
        (a[:, None, None] * density).reshape(shape).sum(axis=1) for a in (sources.mono, sources.di)
    )
    return panels, charges, dipoles


def _depths(body: Body, targets: Points) -> dict[int, int]:
    """For each corner with a target near it, how often its star must be halved, less one."""
    if not len(body.stars) or not len(targets):
        return {}
    tips = body.panels.start[body.stars[:, 2]]
    reach = CORNER_CLEARANCE * body.panels.lengths[body.stars[:, 1:3]].max(axis=1)
    nearest = np.full(len(tips), np.inf)
    for part in chunks(len(targets), GATHERED / len(tips)):
        nearest = np.minimum(nearest, np.abs(targets[part, None] - tips).min(axis=0))
    levels = np.log2(reach / np.maximum(nearest, reach * 2.0**-corners.DEEPEST))
    return {int(corner): int(levels[corner]) for corner in np.flatnonzero(levels > 0)}
