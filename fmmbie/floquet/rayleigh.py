"""Rayleigh expansions above and below the row, summed over the IFB nodes."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from fmmbie.floquet.bloch import Bloch
from fmmbie.floquet.integral import BlochIntegral, compress, mixtures, stacked
from fmmbie.floquet.rayleigh_lines import RayleighLines
from fmmbie.floquet.resolve import resolving
from fmmbie.floquet.rule import Rule
from fmmbie.numerics.arrays import Array, chunks, contract, distinct, groups

LEVELS = 20  # Chebyshev heights in a slab that is under 7/k thick, and thinner than its distance from the row
BETAS = np.pi * chebyshev.chebpts1(20)  # within a cell, exp(iβx/L) is interpolated from these β
TERM_ENTRIES = 2**19  # of the samples on a line that are interpolated at a time
FINUFFT_FROM = 64  # points in one cell and slab
_FROM_BETAS = np.linalg.inv(chebyshev.chebvander(BETAS / np.pi, len(BETAS) - 1))
_FROM_LEVELS = np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(LEVELS), LEVELS - 1))


@dataclass(frozen=True)
class RayleighExpansion:
    """The field of an IFB integral beyond one edge.

    On the edge, a state gives `Σ near[m] exp(iβm) a + far b`, for the near m in ascending order. The
    defects and sources add `local[i]` (samples, waves) in cell `local_cells[i]`.
    """

    rayleigh_lines: RayleighLines
    edge: int
    near: Array
    far: Array
    integral: BlochIntegral
    local_cells: Array
    local: Array

    @property
    def medium(self) -> int:
        return self.rayleigh_lines.media[self.edge]

    def _terms(self, states: Array) -> Array:
        """(phases, near cells and then the far ones, samples, columns), without their phases."""
        (cells, samples, interface), (phases, size, columns) = self.near.shape, states.shape
        flat = states.swapaxes(0, 1).reshape(size, -1)
        terms = np.empty((cells + 1, samples, phases * columns), complex)
        terms[:-1], terms[-1] = self.near @ flat[:interface], self.far @ flat[interface:]
        return np.ascontiguousarray(terms.reshape(cells + 1, samples, phases, columns).transpose(2, 0, 1, 3))

    def _phased(self, beta: Array, terms: Array) -> Array:
        shifts = np.append(np.arange(len(self.near)) - len(self.near) // 2, 0)
        phases = np.exp(1j * beta[:, None, None] * shifts)
        return (phases @ terms.reshape(len(beta), len(shifts), -1)).reshape(len(beta), *terms.shape[2:])

    @cached_property
    def sources(self) -> tuple[Array, Array, Array]:
        """The integral's mix and the local samples as one: their cells, a basis, and its mix."""
        integral = self.integral
        local = self.local[:, :, integral.waves]
        if integral.rule.shift:
            with np.errstate(divide="ignore"):  # far downstream the factor alone would overflow
                local = np.exp(np.log(local) + integral.rule.shift * self.local_cells[:, None, None])
        cells, joint = stacked((integral.cells, integral.mix), (self.local_cells, local))
        return cells, *compress(joint)

    def spectrum(
        self, height: float, orders: Array, reach: float = 0, squared: bool = False
    ) -> tuple[Rule, Array]:
        """A rule that resolves the phases up to `height` and `reach` cells, and its amplitudes.

        They are (nodes, orders, forcings), for the basis of `sources`. The rule for `squared`
        amplitudes resolves leaky poles, since each then comes with its mirror image.
        """
        coarse, basis, split = self.integral.rule, self.sources[1], self.integral.mix.shape[1]
        reach += len(self.near) // 2 + 1
        fine = resolving(
            coarse, [self.medium], height / self.rayleigh_lines.period, reach, self.rayleigh_lines.accuracy
        )
        while squared and (sharp := (fine.pole.imag != 0) & (4 * fine.half > np.abs(fine.pole.imag))).any():
            fine = fine.split(1 + sharp)
        responses, parents = self.integral.responses, coarse.parents(fine)
        responses = responses.reshape(len(coarse.arc), coarse.order, *responses.shape[1:])
        amplitudes = np.empty((len(fine), len(orders), basis.shape[1]), complex)
        each = fine.order * (len(self.near) + 1) * len(self.far) * basis.shape[1]
        for some in chunks(len(coarse.arc), TERM_ENTRIES / (each + responses[0].size)):
            terms = self._terms(contract(np.concatenate(responses[some]), basis[:split]))
            by_panel = terms.reshape(some.stop - some.start, coarse.order, -1)
            children = np.arange(*parents.searchsorted([some.start, some.stop]))
            for own in (children[part] for part in chunks(len(children), TERM_ENTRIES / each)):
                between = (
                    coarse.interpolation(parents[own], fine.t[own]) @ by_panel[parents[own] - some.start]
                )
                nodes = slice(fine.order * own[0], fine.order * (own[-1] + 1))
                beta = fine.bloch.beta[nodes]
                samples = self._phased(beta, between.reshape(-1, *terms.shape[1:])) + basis[split:]
                amplitudes[nodes] = self.rayleigh_lines.amplitudes(beta, samples, orders)
        return fine, amplitudes

    def field(self, cell: Array, x: Array, height: Array, gradient: bool) -> Array:
        """(1 or 3, points, waves), at `x` from the centre of `cell` and `height` beyond the edge."""
        rayleigh_lines, (cells, _, mix) = self.rayleigh_lines, self.sources
        result = np.empty((1 + 2 * gradient, len(x), mix.shape[2]), complex)
        for _, band in groups(np.log2(1 + height / (2 * rayleigh_lines.period)).astype(int) // 2):
            orders = rayleigh_lines.orders(self.edge, height[band].min())
            rule, amplitudes = self.spectrum(height[band].max(), orders)
            targets = distinct(cell[band])
            size = len(rule) * (len(cells) + mix[0].size + len(orders) * mix.shape[2])
            for part in chunks(len(targets), 2**23 / size):
                these = band[(cell[band] >= targets[part][0]) & (cell[band] <= targets[part][-1])]
                plane = amplitudes @ mixtures(rule, targets[part], cells, mix)
                which = np.searchsorted(targets[part], cell[these])
                result[:, these] = self._sum(
                    rule.bloch, orders, plane, which, x[these], height[these], gradient
                )
        return result

    def _sum(
        self, bloch: Bloch, orders: Array, plane: Array, which: Array, x: Array, height: Array, gradient: bool
    ) -> Array:
        """Σ plane[which] exp(iαx + iγ height), with amplitudes (cells, nodes, orders, waves)."""
        period, waves = self.rayleigh_lines.period, plane.shape[3]
        along, across = (part / period for part in bloch.orders(self.medium, orders))
        factors = np.array([1 + 0 * along, 1j * along, 1j * (1 - 2 * self.edge) * across][: 1 + 2 * gradient])
        result = np.empty((len(factors), len(x), waves), complex)
        crowded = np.bincount(which)[which] > 2 * LEVELS
        for number, these in groups(np.where(crowded, -1, which)):
            for part in chunks(len(these) * (number >= 0), 2**18 / along.size):
                points = these[part]
                wave = np.exp(1j * (along * x[points, None, None] + across * height[points, None, None]))
                terms = (factors[:, None] * wave).reshape(len(factors), len(points), -1)
                result[:, points] = terms @ plane[number].reshape(-1, waves)
        if not crowded.any():
            return result
        # Many points in a cell share a few frequencies along it, and a few levels.
        gather = chebyshev.chebvander(bloch.beta.real / np.pi, len(BETAS) - 1) @ _FROM_BETAS
        frequencies, crowd = ((BETAS + 2 * np.pi * orders[:, None]) / period).ravel(), np.flatnonzero(crowded)
        decay = self.integral.rule.shift / period
        for slab, levels, blend in self._slabs(height[crowd]):
            rise = np.exp(1j * across.T[:, None] * levels[:, None])
            # Shaped (the value and maybe ∂y, orders, levels, nodes).
            rise = np.array([rise, factors[-1].T[:, None] * rise][: 1 + gradient])
            for number, these in groups(which[crowd[slab]]):
                used = np.flatnonzero(blend[these].any(axis=0))
                folded = (plane[number][:, :, None] * gather[:, None, :, None]).reshape(*along.shape, -1)
                lines = (rise[:, :, used] @ folded.swapaxes(0, 1)).reshape(
                    len(rise), len(orders), len(used), -1, waves
                )
                lines = lines.transpose(0, 2, 4, 1, 3).reshape(len(rise), len(used), waves, len(frequencies))
                if gradient:
                    lines = np.array([lines[0], (1j * frequencies - decay) * lines[0], lines[1]])
                for part in chunks(len(these), 2**22 / lines[..., 0].size):
                    points = crowd[slab[these[part]]]
                    values = _fourier(frequencies, lines, x[points], self.rayleigh_lines.accuracy)
                    values *= np.exp(-decay * x[points])
                    result[:, points] = np.einsum("gvwp,pv->gpw", values, blend[these[part]][:, used])
        return result

    def _slabs(self, height: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Points of like height, the levels at which they are summed, and the weights (points, levels)."""
        rayleigh_lines = self.rayleigh_lines
        order = np.argsort(height)
        ordered, start = height[order], 0
        while start < len(order):
            low = ordered[start]
            top = low + min(
                7 * rayleigh_lines.period / abs(rayleigh_lines.phases[self.edge]),
                0.8 * (rayleigh_lines.margin + low),
            )
            stop = int(np.searchsorted(ordered, top, side="right"))
            levels, place = np.unique(ordered[start:stop], return_inverse=True)
            if len(levels) <= LEVELS:
                yield order[start:stop], levels, np.eye(len(levels))[place]
            else:
                half = (levels[-1] - low) / 2
                blend = chebyshev.chebvander((levels - low) / half - 1, LEVELS - 1) @ _FROM_LEVELS
                yield order[start:stop], low + half * (chebyshev.chebpts1(LEVELS) + 1), blend[place]
            start = stop


def _fourier(frequencies: Array, strengths: Array, x: Array, accuracy: float) -> Array:
    """Σ strengths[..., f] exp(i frequencies[f] x), shaped (..., points)."""
    xs, place = np.unique(x, return_inverse=True)
    if len(xs) < FINUFFT_FROM:
        return (strengths @ np.exp(1j * frequencies[:, None] * xs))[..., place]
    import finufft

    flat = np.ascontiguousarray(strengths.reshape(-1, len(frequencies)))
    least = 1e-15 * (10 + np.ptp(frequencies) * np.ptp(xs) / 10)  # below this FINUFFT refuses
    values = finufft.nufft1d3(frequencies, flat, xs, eps=max(accuracy, least), isign=1, nthreads=1)
    return values.reshape(*strengths.shape[:-1], -1)[..., place]
