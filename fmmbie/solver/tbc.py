"""The transparent boundary condition: the defects' equations, coupled through the background row.

In each defect cell the background obstacles are switched off by an unknown incoming field g that
cancels all else that reaches them, so that their a = 0. The defect's own obstacles have unknown
strengths q, with q = T (what reaches them). Real neighbours meet q directly, and far cells through
the ports. So a defect never meets the obstacles that it replaces, and may stand across them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from fmmbie.floquet.convolution import Convolution
from fmmbie.floquet.integral import BlochIntegral
from fmmbie.meshing.layout import ROW, VACANT
from fmmbie.meshing.scene import Scene
from fmmbie.numerics.arrays import Array, chunks, groups, random_phases
from fmmbie.runtime import memory
from fmmbie.runtime.scheduler import Scheduler
from fmmbie.solver.background import QuasiPeriodic
from fmmbie.solver.batches import Gmres
from fmmbie.solver.cell import Cells

ONE_BLOCK = 2000  # unknowns that the preconditioner takes as one dense block
BLOCK = 700  # and the size of its blocks when there are more
MOST_ITERATIONS = 3000
WAVES_TO_A_BATCH = 64


@dataclass(frozen=True)
class Link:
    """A matrix between part of some defects' unknowns and part of the state or forcing of a cell each.

    `defects` are places in the layout, `unknowns` (defects, n) places in the vector of unknowns, and
    `cells` places among the active cells. No matrix means the identity.
    """

    defects: Array
    unknowns: Array
    cells: Array
    part: slice
    matrix: Array | None


class TransparentBoundary:
    def __init__(self, scene: Scene, cells: Cells, shift: float, waves: Array) -> None:
        """For some of the incident `waves`. All that belongs to cell j is held times exp(`shift` j)."""
        self.shift, self.waves = shift, waves
        self.scene, self.cells, self.ports = scene, cells, cells.ports
        layout, light, row = scene.layout, scene.illumination, cells.cells[ROW]
        self.interface, self.size = len(row.rows), len(row.rows) + len(self.ports)
        beside = (layout.cells[layout.kinds != VACANT, None] + scene.shifts).ravel()
        self.active = np.unique(np.concatenate([layout.cells, beside, scene.lit_cells, light.boxed.cell]))
        memory.require(
            64 * len(self.active) * self.size * len(light.waves), "incident", "so many waves in so many cells"
        )
        outputs = np.array([*(len(cell.columns) for cell in cells.cells), 0])[layout.kinds]
        self.first = np.concatenate([[0], np.cumsum(self.interface + outputs)])

    def source_forcing(self) -> Array:
        """(active cells, size, waves): what the sources in the box do to the background row."""
        light, row = self.scene.illumination, self.cells.cells[ROW]
        forcing = np.zeros((len(self.active), self.size, len(light.waves)), complex)
        lit = self.scene.lit_cells
        place, wave, traces = light.source_traces(row.boundary, row.rows, lit, remote=False)
        forcing[self._place(lit[place]), : self.interface, wave] = traces.T
        boxed = light.boxed
        forcing[self._place(boxed.cell), self.interface :, boxed.wave] = self.ports.emit(boxed.functionals).T
        return forcing[:, :, self.waves]

    def solve(
        self,
        green: Convolution,
        sources: Array,
        quasi_periodic: QuasiPeriodic,
        remote: BlochIntegral | None,
        incoming: dict[int, Array],
        gmres: Gmres,
        scheduler: Scheduler,
    ) -> tuple[Array, float]:
        """From the sources' forcing and the other waves, find all the forcing, and fill in `incoming`.

        Also return the amplification of the system, which is large near a mode that the defects trap.
        """
        with scheduler.stage("tbc"):
            arriving = quasi_periodic.among(self.waves).leap(self.active, len(self.waves), self.shift)
            arriving += remote.leap(self.active) if remote else 0
            forcing, own, trapping = self._solve(green, sources, arriving, gmres)
        for kind, values in own.items():
            incoming[kind][:, :, self.waves] = values
        return forcing, trapping

    def _solve(
        self, green: Convolution, sources: Array, quasi_periodic: Array, gmres: Gmres
    ) -> tuple[Array, dict[int, Array], float]:
        convolve, precondition = green.operator(), self._preconditioner(green)

        def apply(z: Array) -> Array:
            return self._residual(z, convolve(self._forcing(z)), None)

        direct = self._direct_light()
        unknown = np.zeros((self.first[-1], sources.shape[2]), complex)
        rhs = -self._residual(unknown, quasi_periodic + convolve(sources), direct)
        for part in chunks(rhs.shape[1], WAVES_TO_A_BATCH):
            outcome = gmres.krylov.solve(apply, precondition, rhs[:, part], gmres.accuracy, MOST_ITERATIONS)
            unknown[:, part] = outcome.solution
            gmres.note(outcome.iterations, outcome.residual)
        forcing = sources + self._forcing(unknown)
        incoming = self._incoming(unknown, quasi_periodic + convolve(forcing), direct)
        for kind, cells in self.scene.layout.cells_of.items():
            incoming[kind] *= np.exp(-self.shift * cells)[:, None, None]
        probe = random_phases(self.first[-1], 1)
        return forcing, incoming, float(np.linalg.norm(precondition(probe)) / np.linalg.norm(probe))

    def _forcing(self, z: Array) -> Array:
        forcing = np.zeros((len(self.active), self.size, z.shape[1]), complex)
        for link in self._emitters:
            forcing[link.cells, link.part] += (
                z[link.unknowns] if link.matrix is None else link.matrix @ z[link.unknowns]
            )
        return forcing

    def _incoming(self, z: Array, states: Array, direct: dict[int, Array] | None) -> dict[int, Array]:
        """By kind, (defects, rows, waves): all that reaches the defects' own obstacles."""
        incoming = {}
        for kind, defects in self._defects.items():
            total = np.zeros((len(defects), len(self.cells.cells[kind].rows), z.shape[1]), complex)
            for link in self._receivers[kind]:
                total[np.searchsorted(defects, link.defects)] += link.matrix @ states[link.cells, link.part]
            for to, source, matrix in self._contacts[kind]:
                total[np.searchsorted(defects, to)] += matrix @ z[self._outputs(source)]
            incoming[kind] = total + direct[kind] if direct else total
        return incoming

    def _residual(self, z: Array, states: Array, direct: dict[int, Array] | None) -> Array:
        residual = z.copy()
        residual[self._switched_off.unknowns] = states[self._switched_off.cells, : self.interface]
        for kind, incoming in self._incoming(z, states, direct).items():
            residual[self._outputs(self._defects[kind])] -= self.cells.cells[kind].scattering @ incoming
        return residual

    def _direct_light(self) -> dict[int, Array]:
        light, direct = self.scene.illumination, {}
        for kind, defects in self._defects.items():
            cell, where = self.cells.cells[kind], self.scene.layout.cells[defects]
            direct[kind] = np.zeros((len(defects), len(cell.rows), len(light.waves)), complex)
            own = np.isin(light.planes, self.waves)
            phases = np.exp(where[:, None, None] * (1j * light.bloch.beta[own] + self.shift))
            direct[kind][:, :, light.planes[own]] = (
                light.plane_traces(cell.boundary.tests[cell.rows])[:, own] * phases
            )
            place, wave, traces = light.source_traces(cell.boundary, cell.rows, where, remote=True)
            direct[kind][place, :, wave] = traces.T
        return {kind: traces[:, :, self.waves] for kind, traces in direct.items()}

    def _preconditioner(self, green: Convolution) -> Callable[[Array], Array]:
        """Block Jacobi over runs of defects. Runs that look alike share one factorisation."""
        layout = self.scene.layout
        size = ONE_BLOCK if self.first[-1] <= ONE_BLOCK else BLOCK
        readers = [self._switched_off]
        for kind, links in self._receivers.items():
            scattering = -self.cells.cells[kind].scattering
            readers += [Link(a.defects, a.unknowns, a.cells, a.part, scattering @ a.matrix) for a in links]
        factors: dict[bytes, tuple[Array, Array]] = {}
        products: dict[tuple[int, int, int], Array] = {}
        runs = []
        for _, run in groups(self.first[:-1] // size):
            cells = layout.cells[run]
            look = np.append(cells - cells[0], layout.kind(cells[:, None] + self.scene.shifts)).tobytes()
            if look not in factors:
                block = self._block(range(run[0], run[-1] + 1), readers, green, products)
                factors[look] = lu_factor(block, overwrite_a=True, check_finite=False)
            runs.append((slice(self.first[run[0]], self.first[run[-1] + 1]), factors[look]))
        return lambda z: np.concatenate([lu_solve(lu, z[part], check_finite=False) for part, lu in runs])

    def _block(
        self, run: range, readers: list[Link], green: Convolution, products: dict[tuple[int, int, int], Array]
    ) -> Array:
        """The dense matrix of the equations of a run of defects."""
        start = self.first[run.start]
        block = np.eye(self.first[run.stop] - start, dtype=complex)

        def ends(link: Link) -> list[tuple[slice, int]]:
            inside = slice(*np.searchsorted(link.defects, [run.start, run.stop]))
            pairs = zip(link.unknowns[inside], self.active[link.cells[inside]].tolist(), strict=True)
            return [(slice(own[0] - start, own[-1] + 1 - start), cell) for own, cell in pairs]

        for rows, _ in ends(self._switched_off):
            block[rows, rows] = 0
        senders = [(j, link, *end) for j, link in enumerate(self._emitters) for end in ends(link)]
        listeners = [(i, link, *end) for i, link in enumerate(readers) for end in ends(link)]
        for i, reader, rows, here in listeners:
            for j, sender, columns, there in senders:
                product = products.get((i, j, here - there))
                if product is None:
                    product = green.between(here - there)[reader.part, sender.part]
                    product = product if reader.matrix is None else reader.matrix @ product
                    product = product if sender.matrix is None else product @ sender.matrix
                    if len(run) > 1 and len(products) * product.nbytes < 2**28:
                        products[i, j, here - there] = product
                block[rows, columns] += product
        for kind, contacts in self._contacts.items():
            for to, source, matrix in contacts:
                both = (np.minimum(to, source) >= run.start) & (np.maximum(to, source) < run.stop)
                if both.any():
                    rows, columns = (self._outputs(side[both]) - start for side in (to, source))
                    block[rows[:, :, None], columns[:, None]] -= self.cells.cells[kind].scattering @ matrix
        return block

    @cached_property
    def _defects(self) -> dict[int, Array]:
        return {kind: defects for kind, defects in groups(self.scene.layout.kinds) if kind != VACANT}

    @cached_property
    def _switched_off(self) -> Link:
        cells = self.scene.layout.cells
        unknowns = self.first[:-1, None] + np.arange(self.interface)
        return Link(np.arange(len(cells)), unknowns, self._place(cells), slice(self.interface), None)

    @cached_property
    def _emitters(self) -> list[Link]:
        links = [self._switched_off]
        for kind, defects in self._defects.items():
            cell = self.cells.cells[kind]
            links.append(self._link(defects, 0, self.ports.emit(cell.boundary.sources[cell.columns])))
            links += [
                self._link(own, m, self._coupling(ROW, kind, -m))
                for own, other, m in self._beside(kind)
                if other == ROW
            ]
        return links

    @cached_property
    def _receivers(self) -> dict[int, list[Link]]:
        links, row = {}, self.cells.cells[ROW]
        for kind, defects in self._defects.items():
            cell = self.cells.cells[kind]
            links[kind] = [self._link(defects, 0, self.ports.receive(cell.boundary.tests[cell.rows]))]
            for own, other, m in self._beside(kind):
                if other == ROW:
                    links[kind].append(self._link(own, m, self._coupling(kind, ROW, m) @ row.scattering))
        return links

    @cached_property
    def _contacts(self) -> dict[int, list[tuple[Array, Array, Array]]]:
        """By kind: some defects, the defects beside them, and the coupling from those."""
        cells = self.scene.layout.cells
        return {
            kind: [
                (own, np.searchsorted(cells, cells[own] + m), self._coupling(kind, other, m))
                for own, other, m in self._beside(kind)
                if other != ROW
            ]
            for kind in self._defects
        }

    def _coupling(self, kind: int, other: int, m: int) -> Array:
        coupling = self.cells.couplings[kind, other, m]
        return coupling * np.exp(-self.shift * m) if self.shift else coupling

    def _beside(self, kind: int) -> list[tuple[Array, int, int]]:
        """The defects of this kind, grouped by the kind of cell that stands m cells to their right."""
        layout, defects = self.scene.layout, self._defects[kind]
        return [
            (defects[layout.kind(layout.cells[defects] + m) == other], other, m)
            for other, m in self.scene.neighbours[kind]
        ]

    def _link(self, defects: Array, m: int, matrix: Array) -> Link:
        """A defect meets its own cell through the ports, and a neighbour through the interface."""
        part = slice(self.interface) if m else slice(self.interface, None)
        return Link(
            defects, self._outputs(defects), self._place(self.scene.layout.cells[defects] + m), part, matrix
        )

    def _outputs(self, defects: Array) -> Array:
        """(defects, columns): where their q stand. They are all of one kind."""
        start = self.first[defects] + self.interface
        return start[:, None] + np.arange(self.first[defects[0] + 1] - start[0])

    def _place(self, cells: Array) -> Array:
        return np.searchsorted(self.active, cells)
