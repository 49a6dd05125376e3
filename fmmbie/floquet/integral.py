"""A field along the whole row, held as its responses at the IFB nodes."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from fmmbie.floquet.rule import Rule
from fmmbie.numerics.arrays import Array, chunks, contract, distinct, groups

FEW_PAIRS = 48  # of cells, whose sums over the nodes cost less than one copy of the responses
FFT_FROM = 64  # cells at both ends, from which a transform beats going through the pairs


@dataclass(frozen=True)
class BlochIntegral:
    """A field along the row, as its response at each IFB node to a few forcings.

    For the incident waves numbered `waves`, cell `cells[i]` is forced by the mixture `mix[i]` (forcings,
    waves) of them. On a contour with Im β = s, that mixture is held times exp(s `cells[i]`).
    """

    rule: Rule
    waves: Array
    forcings: Array  # (size, n): the first ones; any others are the remote sources', which depend on β
    responses: Array  # (nodes, size, forcings)
    cells: Array
    mix: Array

    def on(self, fine: Rule) -> "BlochIntegral":
        """The same field on a finer rule."""
        values = self.responses.reshape(len(self.rule.arc), self.rule.order, *self.responses.shape[1:])
        parts = [
            np.tensordot(self.rule.interpolation(p, fine[own].t.ravel()), values[p], 1)
            for p, own in groups(self.rule.parents(fine))
        ]
        return replace(self, rule=fine, responses=np.concatenate(parts))

    def over(self, panels: slice) -> "BlochIntegral":
        """The part of the integral that lies on those panels."""
        nodes = slice(panels.start * self.rule.order, panels.stop * self.rule.order)
        return replace(self, rule=self.rule[panels], responses=self.responses[nodes])

    def __add__(self, remote: "BlochIntegral") -> "BlochIntegral":
        """This field plus that of the remote sources, on one rule."""
        cells, mix = stacked((self.cells, self.mix), (remote.cells, remote.mix))
        responses = np.concatenate([self.responses, remote.responses], axis=2)
        return replace(self, responses=responses, cells=cells, mix=mix)

    def residue(self, beta: float) -> Array:
        """(size, waves): the residue at the pole `beta` of the field's Floquet–Bloch transform."""
        rule, panel = self.rule, self.rule.panel_of(beta)
        residue = np.tensordot(rule.residue(panel), self.responses[panel * rule.order :][: rule.order], 1)
        return residue @ np.tensordot(np.exp(-1j * beta * self.cells), self.mix, 1)

    def leap(self, cells: Array) -> Array:
        """The states (cells, size, waves) in any cells, at a cost that does not depend on their distance."""
        fewer, pairs = min(len(cells), len(self.cells)), len(cells) * len(self.cells)
        if self.mix.shape[2] > max(8, len(self.cells)) or pairs <= FEW_PAIRS:
            return self._by_pairs(cells) * np.exp(-self.rule.shift * cells)[:, None, None]
        if fewer >= FFT_FROM and np.ptp(cells) + np.ptp(self.cells) < fewer**2 / 16:
            return self._by_fft(cells) * np.exp(-self.rule.shift * cells)[:, None, None]
        return self._by_nodes(cells)

    def _by_pairs(self, cells: Array) -> Array:
        """For many waves or few cells, the sum over the nodes comes first."""
        states = np.zeros((len(cells), self.responses.shape[1], self.mix.shape[2]), complex)
        for part in chunks(
            len(cells), 2**20 / max(1, len(self.cells) * states.shape[1] * max(self.mix.shape[1:]))
        ):
            weights, places = _between(self.rule, cells[part], self.cells)
            states[part] = (contract(weights, self.responses)[places] @ self.mix).sum(axis=1)
        return states

    def _by_nodes(self, cells: Array) -> Array:
        """Otherwise the sum over the forced cells does."""
        nodes, size, _ = self.responses.shape
        states = np.zeros((len(cells), size, self.mix.shape[2]), complex)
        # Each product copies its responses, so it takes a few nodes and as many cells as fit.
        for part in chunks(len(cells), 2**22 / (nodes * (self.mix[0].size + len(self.cells)))):
            mixed = mixtures(self.rule, cells[part], self.cells, self.mix).transpose(1, 2, 0, 3)
            for own in chunks(nodes, 2**18 / max(1, self.responses[0].size)):
                responses = self.responses[own].swapaxes(0, 1).reshape(size, -1)
                states[part] += contract(responses, mixed[own].reshape(-1, *mixed.shape[2:])).swapaxes(0, 1)
        return states

    def _by_fft(self, cells: Array) -> Array:
        """From many cells to many, the sum over the forced ones is a convolution."""
        offsets = np.arange(cells.min() - self.cells[-1], cells.max() - self.cells[0] + 1)
        length = fft.next_fast_len(len(offsets))
        forcing = np.zeros((length, *self.mix.shape[1:]), complex)
        forcing[self.cells - self.cells[0]] = self.mix
        weights, forcing = fft.fft(self.rule.weights(offsets), length, axis=0), fft.fft(forcing, axis=0)
        parts = chunks(length, 2**20 / self.responses[0].size)
        states = np.concatenate(
            [np.tensordot(weights[part], self.responses, 1) @ forcing[part] for part in parts]
        )
        return fft.ifft(states, axis=0)[cells - self.cells[0] - offsets[0]]


def mixtures(rule: Rule, targets: Array, cells: Array, mix: Array) -> Array:
    """(targets, nodes, ...): Σⱼ weights(target - j) mixⱼ, the factor on each node's response."""
    weights, places = _between(rule, targets, cells)
    weights = weights[places]
    weights *= np.exp(-rule.shift * targets)[:, None, None]
    return contract(weights.swapaxes(1, 2), mix)


def _between(rule: Rule, targets: Array, cells: Array) -> tuple[Array, Array]:
    """The weights (offsets, nodes) at the distinct offsets, and the row of each pair (targets, cells)."""
    offsets = distinct(differences := targets[:, None] - cells)
    return rule.weights(offsets), offsets.searchsorted(differences)


def stacked(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
    """Two pairs (cells, mix) as one, with the second's forcings after the first's."""
    cells, split = np.union1d(first[0], second[0]), first[1].shape[1]
    mix = np.zeros((len(cells), split + second[1].shape[1], first[1].shape[2]), complex)
    mix[np.searchsorted(cells, first[0]), :split] = first[1]
    np.add.at(mix[:, split:], np.searchsorted(cells, second[0]), second[1])
    return cells, mix


def compress(columns: Array) -> tuple[Array, Array]:
    """Write (cells, size, waves) as a basis (size, n) times a mix (cells, n, waves), with n ≤ size."""
    cells, size, waves = columns.shape
    if not cells:
        return np.zeros((size, 0), complex), columns[:, :0]
    if cells * waves >= size:
        return np.eye(size, dtype=complex), columns
    basis, mix = np.linalg.qr(columns.swapaxes(0, 1).reshape(size, -1))
    return basis, mix.reshape(-1, cells, waves).swapaxes(0, 1)
