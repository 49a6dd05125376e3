"""The TBC's preconditioner: block Jacobi over runs of defects."""

from dataclasses import dataclass

import numpy as np

from fmmbie.floquet.convolution import Convolution
from fmmbie.numerics.arrays import Array, groups
from fmmbie.numerics.dense import LU, lu_of, lu_solve
from fmmbie.solver.cell import Cells
from fmmbie.solver.defects import Links, Numbering

ONE_BLOCK = 2000  # unknowns that are taken as one dense block
BLOCK = 700  # and the size of the blocks when there are more


def runs_of(numbering: Numbering) -> list[Array]:
    """The defects of each block. They follow one another."""
    size = ONE_BLOCK if numbering.first[-1] <= ONE_BLOCK else BLOCK
    return [run for _, run in groups(numbering.first[:-1] // size)]


@dataclass(frozen=True)
class BlockJacobi:
    factors: list[LU]

    @classmethod
    def of(
        cls, cells: Cells, numbering: Numbering, runs: list[Array], links: list[Links], green: Convolution
    ) -> "BlockJacobi":
        """Runs that look alike share one factorisation."""
        layout, known, factors = cells.scene.layout, dict[bytes, LU](), []
        link_of = {defect: (link, i) for link in links for i, defect in enumerate(link.defects.tolist())}
        for run in runs:
            where = layout.cells[run]
            look = np.append(where - where[0], layout.kind(where[:, None] + cells.scene.shifts)).tobytes()
            if look not in known:
                own = [link_of[defect] for defect in run.tolist() if defect in link_of]
                known[look] = lu_of(_block(cells, numbering, run, own, green))
            factors.append(known[look])
        return cls(factors)

    def __call__(self, rhs: Array) -> Array:
        """For this rank's unknowns."""
        parts = np.split(rhs, np.cumsum([len(lu[0]) for lu in self.factors], dtype=int))
        return np.concatenate([*map(lu_solve, self.factors, parts), parts[-1]])


def _block(
    cells: Cells, numbering: Numbering, run: Array, links: list[tuple[Links, int]], green: Convolution
) -> Array:
    """The dense matrix of the equations of a run of defects. Each has its `links`, and its row in them."""
    start, count = numbering.first[run[0]], numbering.first[run[-1] + 1] - numbering.first[run[0]]
    switched, switches = (
        numbering.on_interface(cells.scene.layout.cells[run]),
        numbering.switches(run) - start,
    )
    used = np.unique(np.concatenate([switched.ravel(), *(link.background[i] for link, i in links)]))

    states = np.zeros((len(used), count), complex)
    for places, unknowns in zip(switched, switches, strict=True):
        states[:, unknowns] = _green_between(numbering, green, used, places)
    for link, i in links:
        states[:, link.strengths[i] - start] = (
            _green_between(numbering, green, used, link.background[i]) @ link.emit
        )

    block = np.eye(count, dtype=complex, order="F")
    block[switches.ravel()] = states[np.searchsorted(used, switched.ravel())]
    for link, i in links:
        from_background, from_defects = np.split(link.receive, [link.background.shape[1]], axis=1)
        incoming = from_background @ states[np.searchsorted(used, link.background[i])]
        contacts = link.contacts[i] - start
        inside = (contacts >= 0) & (contacts < count)
        incoming[:, contacts[inside]] += from_defects[:, inside]
        block[link.strengths[i] - start] -= cells.cells[link.kind].scattering @ incoming
    return block


def _green_between(numbering: Numbering, green: Convolution, rows: Array, columns: Array) -> Array:
    """From the forcing at some places to the state at others. Each cell's places are one run."""

    def runs(places: Array) -> list[tuple[int, slice, slice]]:
        cell, within = np.divmod(places, numbering.size)
        starts = np.flatnonzero(np.diff(cell, prepend=-1))
        return [
            (int(numbering.active[cell[a]]), slice(a, b), slice(within[a], within[a] + b - a))
            for a, b in zip(starts, [*starts[1:], len(places)], strict=True)
        ]

    matrix, sources = np.zeros((len(rows), len(columns)), complex), runs(columns)
    for here, to, state in runs(rows):
        for there, source, forcing in sources:
            if (between := green.between(here - there)) is not None:
                matrix[to, source] = between[state, forcing]
    return matrix
