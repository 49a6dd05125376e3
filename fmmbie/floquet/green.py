"""The background Green's function between the interfaces of cells: Wⱼ = (1/2π) ∫ W(β) exp(iβj) dβ."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import fft

from fmmbie import memory
from fmmbie.arrays import Array, chunks, groups
from fmmbie.floquet.bloch import Bloch
from fmmbie.floquet.problem import CellProblem
from fmmbie.floquet.rule import Rule
from fmmbie.work import Work

FFT_FROM = 48  # cells; for fewer, the pairs are quickly gone through
FFT_SPARSITY = 4  # a stretch with over this many cells for each one in use is not worth a transform
TABLE_BYTES = 2**30  # a larger table of Wⱼ gives way to the matrices at the nodes, if those are fewer


def solve_cells(
    problem: CellProblem, bloch: Bloch, forcing: Callable[[slice], Array], work: Work, order: int = 0
) -> Array:
    """W(β) times `forcing(some phases)`, with the phases shared among the ranks.

    The nodes of a rule come with its `order`, and each goes back to the rank that has factored it.
    """

    def solve(part: slice) -> tuple[Array]:
        return (problem.respond(bloch[part], forcing(part), keep=bool(order)),)

    def inputs(part: slice) -> tuple[object, ...]:
        # Rounding may differ with the number of threads, so the fingerprint takes a coarse look.
        return problem.label, bloch[part].key, (forcing(part) + 1.37).astype(np.complex64)

    parts = _batches(problem, len(bloch), order)
    done = work.map(solve, parts, inputs=inputs, at_hand=lambda part: problem.has_kept(bloch[part]))
    return np.concatenate([states for (states,) in done])


def solve_between(
    problem: CellProblem,
    coarse: Rule,
    fine: Rule,
    parent: Array,
    incoming: Callable[[Bloch], Array],
    work: Work,
) -> Array:
    """W(β) times a field `incoming` on the interface, which needs a finer rule than W itself does.

    W is interpolated from the nodes of `coarse`, whose panels are the `parent` of those of `fine`.
    """
    r = problem.interface

    def solve(task: tuple[int, Array]) -> tuple[Array]:
        panel, children = task
        own, t, states = (
            coarse.bloch[panel * coarse.order : (panel + 1) * coarse.order],
            fine[children].t.ravel(),
            [],
        )
        matrices = np.concatenate(
            [problem.matrices(own[part])[:, :, :r] for part in _batches(problem, len(own), len(own))]
        )
        for part in chunks(len(t), 2**21 / (coarse.order * problem.size)):
            forcing = incoming(fine[children].bloch[part])
            products = np.tensordot(forcing, matrices, (1, 2))  # (fine, columns, coarse, size)
            states.append(
                (coarse.interpolation(panel, t[part])[:, None, None] @ products)[:, :, 0].swapaxes(1, 2)
            )
        return (np.concatenate(states),)

    tasks = list(groups(parent))
    return np.concatenate(
        [states for (states,) in work.map(solve, tasks, [coarse.order + len(own) for _, own in tasks])]
    )


def _batches(problem: CellProblem, count: int, order: int) -> list[slice]:
    """Each panel is cut alike, in an even number of parts."""
    if not order:
        return list(chunks(count, problem.batch))
    marks = np.linspace(0, order, min(order, 2 * -(-order // (2 * problem.batch))) + 1).astype(int).tolist()
    return [slice(first + a, first + b) for first in range(0, count, order) for a, b in pairwise(marks)]


@dataclass(frozen=True)
class Convolution:
    """xᵢ = Σ Wᵢ₋ⱼ fⱼ over some cells. Wⱼ is `matrices[o]`, or else `mixing[o] @ matrices`, for offset o."""

    cells: Array
    offsets: Array
    matrices: Array
    mixing: Array | None = None

    @classmethod
    def accumulate(cls, problem: CellProblem, rule: Rule, cells: Array, work: Work) -> "Convolution":
        span = int(np.ptp(cells))
        if len(cells) >= FFT_FROM and span < FFT_SPARSITY * len(cells):
            offsets = np.arange(-span, span + 1)
        else:
            memory.require(8 * 3 * len(cells) ** 2, "defects", "the pairs of defect cells")
            offsets = np.unique(cells[:, None] - cells)
        one, identity = 16 * problem.size**2, np.eye(problem.size, dtype=complex)
        by_node = len(offsets) > len(rule) and one * len(offsets) > TABLE_BYTES
        need = 2 * one * (len(rule) if by_node else len(offsets)) + 48 * len(offsets) * len(rule)
        memory.require(need, "defects", "the Green's function between the defect cells")
        weights = rule.weights(offsets)
        if by_node:
            return cls(
                cells,
                offsets,
                solve_cells(problem, rule.bloch, lambda _: identity, work, rule.order),
                weights,
            )

        def add(part: slice, total: Array) -> None:
            matrices = problem.matrices(rule.bloch[part])
            for rows in chunks(len(offsets), 2**24 / one):
                total[rows] += np.tensordot(weights[rows, part], matrices, 1)

        shape, inputs = (
            (len(offsets), *identity.shape),
            (problem.label, offsets, rule.arc, rule.low, rule.order),
        )
        parts = _batches(problem, len(rule), rule.order)
        return cls(
            cells,
            offsets,
            work.sum(add, parts, shape, None, inputs, lambda part: problem.has_kept(rule.bloch[part])),
        )

    def between(self, offset: int) -> Array:
        place = np.searchsorted(self.offsets, offset)
        return (
            self.matrices[place]
            if self.mixing is None
            else np.tensordot(self.mixing[place], self.matrices, 1)
        )

    def operator(self) -> Callable[[Array], Array]:
        """The map from forcings to states, both (cells, size, columns)."""
        if self.mixing is not None:
            return self._by_node
        if len(self.cells) >= FFT_FROM and len(self.offsets) == 2 * np.ptp(self.cells) + 1:
            return self._by_fft()
        differences = (self.cells[:, None] - self.cells).ravel()
        pairs = [
            (self.between(offset), *np.divmod(at, len(self.cells))) for offset, at in groups(differences)
        ]

        def by_pairs(forcing: Array) -> Array:
            states = np.zeros_like(forcing)
            for matrix, to, source in pairs:
                states[to] += matrix @ forcing[source]
            return states

        return by_pairs

    def _by_fft(self) -> Callable[[Array], Array]:
        length, places = fft.next_fast_len(len(self.offsets)), self.cells - self.cells[0]
        spectrum = fft.fft(self.matrices, length, axis=0)

        def by_fft(forcing: Array) -> Array:
            padded = np.zeros((length, *forcing.shape[1:]), complex)
            padded[places] = forcing
            return fft.ifft(spectrum @ fft.fft(padded, axis=0), axis=0)[places - self.offsets[0]]

        return by_fft

    def _by_node(self, forcing: Array) -> Array:
        assert self.mixing is not None
        states = np.empty_like(forcing)
        for i, cell in enumerate(self.cells):
            mixed = np.tensordot(self.mixing[np.searchsorted(self.offsets, cell - self.cells)].T, forcing, 1)
            states[i] = (self.matrices @ mixed).sum(axis=0)
        return states


@dataclass(frozen=True)
class Packet:
    """A field along the row, as its response at each IFB node to a few forcings.

    Cell `cells[i]` is forced by the mixture `mix[i]` (forcings, waves) of them.
    """

    rule: Rule
    responses: Array  # (nodes, size, forcings)
    cells: Array
    mix: Array

    def on(self, fine: Rule, parent: Array) -> "Packet":
        """The same field on a rule whose panels lie in the panels `parent` of this one's."""
        values = self.responses.reshape(len(self.rule.arc), self.rule.order, *self.responses.shape[1:])
        parts = [
            np.tensordot(self.rule.interpolation(p, fine[own].t.ravel()), values[p], 1)
            for p, own in groups(parent)
        ]
        return Packet(fine, np.concatenate(parts), self.cells, self.mix)

    def __add__(self, other: "Packet") -> "Packet":
        """The sum of two fields on one rule. This one's forcings come first."""
        cells, mix = stacked((self.cells, self.mix), (other.cells, other.mix))
        return Packet(self.rule, np.concatenate([self.responses, other.responses], axis=2), cells, mix)

    def residue(self, beta: float) -> Array:
        """(size, waves): the residue at the pole `beta` of the field's Floquet–Bloch transform."""
        rule, panel = self.rule, self.rule.panel_of(beta)
        residue = np.tensordot(rule.residue(panel), self.responses[panel * rule.order :][: rule.order], 1)
        return residue @ np.tensordot(np.exp(-1j * beta * self.cells), self.mix, 1)

    def leap(self, cells: Array) -> Array:
        """The states (cells, size, waves) in any cells, at a cost that does not depend on their distance."""
        nodes, size, _ = self.responses.shape
        states = np.empty((len(cells), size, self.mix.shape[2]), complex)
        if self.mix.shape[2] > max(8, len(self.cells)):  # many waves: sum over the nodes first
            for state, cell in zip(states, cells, strict=True):
                between = np.tensordot(self.rule.weights(cell - self.cells), self.responses, 1)
                state[:] = (between @ self.mix).sum(axis=0)
            return states
        flat = self.responses.swapaxes(0, 1).reshape(size, -1)
        for part in chunks(len(cells), 2**22 / (nodes * (self.mix[0].size + len(self.cells)))):
            mixed = mixtures(self.rule, cells[part], self.cells, self.mix)
            states[part] = flat @ mixed.reshape(len(mixed), flat.shape[1], -1)
        return states


def mixtures(rule: Rule, targets: Array, cells: Array, mix: Array) -> Array:
    """(targets, nodes, ...): Σⱼ weights(target - j) mixⱼ, the factor on each node's response."""
    offsets, places = np.unique(targets[:, None] - cells, return_inverse=True)
    return np.tensordot(rule.weights(offsets)[places.reshape(len(targets), -1)].swapaxes(1, 2), mix, 1)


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
