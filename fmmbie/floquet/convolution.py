"""The background Green's function between the interfaces of cells: Wⱼ = (1/2π) ∫ W(β) exp(iβj) dβ."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft

from fmmbie.floquet.problem import CellProblem
from fmmbie.floquet.rule import Rule
from fmmbie.floquet.solves import batches, solve_cells
from fmmbie.numerics.arrays import Array, chunks, groups
from fmmbie.runtime import memory
from fmmbie.runtime.scheduler import Scheduler

FFT_FROM = 48  # cells; for fewer, the pairs are quickly gone through
FFT_SPARSITY = 4  # a stretch with over this many cells for each one in use is not worth a transform
TABLE_BYTES = 2**30  # a larger table of Wⱼ gives way to the matrices at the nodes, if those are fewer


@dataclass(frozen=True)
class Convolution:
    """xᵢ = Σ Wᵢ₋ⱼ fⱼ over some cells. Wⱼ is `matrices[o]`, or else `mixing[o] @ matrices`, for offset o."""

    cells: Array
    offsets: Array
    matrices: Array
    mixing: Array | None = None

    @classmethod
    def accumulate(
        cls, problem: CellProblem, rule: Rule, cells: Array, scheduler: Scheduler
    ) -> "Convolution":
        with scheduler.stage("background green"):
            return cls._accumulate(problem, rule, cells, scheduler)

    @classmethod
    def _accumulate(
        cls, problem: CellProblem, rule: Rule, cells: Array, scheduler: Scheduler
    ) -> "Convolution":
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
            matrices = solve_cells(problem, rule.bloch, lambda _: identity, scheduler, rule.order)
            return cls(cells, offsets, matrices, weights)

        def add(part: slice, total: Array) -> None:
            matrices = problem.matrices(rule.bloch[part])
            for rows in chunks(len(offsets), 2**24 / one):
                total[rows] += np.tensordot(weights[rows, part], matrices, 1)

        shape, inputs = (
            (len(offsets), *identity.shape),
            (problem.label, offsets, rule.arc, rule.low, rule.order, rule.shift),
        )
        parts = batches(problem, len(rule), rule.order)
        table = scheduler.sum(
            add, parts, shape, None, inputs, lambda part: problem.has_kept(rule.bloch[part])
        )
        return cls(cells, offsets, table)

    def between(self, offset: int) -> Array:
        place = np.searchsorted(self.offsets, offset)
        if self.mixing is None:
            return self.matrices[place]
        return np.tensordot(self.mixing[place], self.matrices, 1)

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
