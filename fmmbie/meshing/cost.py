"""What a problem will cost, known before it is solved."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fmmbie.errors import InputError
from fmmbie.meshing.layout import ROW
from fmmbie.meshing.mesh import Mesh
from fmmbie.meshing.scene import Scene
from fmmbie.meshing.validation import wavenumber_of
from fmmbie.numerics.arrays import Array
from fmmbie.problem.incident import Incident
from fmmbie.problem.limits import MOST_RANKS
from fmmbie.problem.settings import Settings
from fmmbie.problem.structure import Structure
from fmmbie.runtime import memory
from fmmbie.runtime.grid import ranks_for
from fmmbie.runtime.krylov import Krylov

LIBRARIES = 1.3e8  # bytes that Python and the libraries take before any work
# Complex entries for each unknown:
GEOMETRY = 35  # nodes and panels, which every rank has
SKELETONS = 100  # with the corrections
UPPER_BLOCKS = 120  # of the FMM and its inverse, above the leaves
LEAF_BLOCKS = 400  # the same at the leaves, which congruent obstacles share
FACTORS = 1000  # that are kept at the IFB nodes


@dataclass(frozen=True)
class Cost:
    """Memory in bytes: what every rank holds, and what the ranks divide."""

    unknowns: int
    repeated: float
    divided: float
    split: tuple[tuple[float, int], ...]  # also divided, but each among at most that many ranks

    @classmethod
    def of(cls, scene: Scene) -> "Cost":
        interfaces = _interfaces(scene)
        sizes = np.array([mesh.unknowns for mesh in scene.meshes])
        columns = interfaces if scene.layout.periodic else len(scene.illumination.waves)
        repeated = GEOMETRY * scene.unknowns + np.sum(interfaces**2)
        divided = np.sum(sizes * (SKELETONS + columns))
        if scene.layout.periodic:
            repeated_in_row, divided_in_row = _of_row(scene, interfaces)
            repeated, divided = repeated + repeated_in_row, divided + divided_in_row
        # A rank factors its cells one after another.
        largest = np.argsort(sizes)[-1:].tolist()
        split = [(16 * _factored(scene.meshes[i], interfaces[i]), ranks_for(sizes[i])) for i in largest]
        return cls(scene.unknowns, LIBRARIES + 16 * float(repeated), 16 * float(divided), tuple(split))

    def bytes_on(self, ranks: int) -> int:
        """The peak of each of that many ranks."""
        split = sum(size / min(ranks, most) for size, most in self.split)
        return int(self.repeated + self.divided / ranks + split)

    def ranks_that_fit(self, room: float) -> int | None:
        """The fewest that need no more than `room` bytes each."""
        ranks = 1 + bisect_left(range(1, MOST_RANKS), True, key=lambda ranks: self.bytes_on(ranks) <= room)
        return ranks if self.bytes_on(ranks) <= room else None

    def shortfall(self, ranks: int, neighbours: int) -> str | None:
        """Why that many ranks would not do with `neighbours` of them on this machine, and what would."""
        need = self.bytes_on(ranks) * neighbours
        if need <= memory.installed():
            return None
        remedy = "make the problem smaller"
        for sharing in dict.fromkeys([neighbours, 1]):
            if enough := self.ranks_that_fit(memory.installed() / sharing):
                some = f"{max(enough, sharing):,} rank" + "s" * (max(enough, sharing) > 1)
                remedy = f"use {some} with {sharing} to a machine like this, or {remedy}"
                break
        whom = f" for the {neighbours} ranks here" * (neighbours > 1)
        return f"solving this problem would need {need / 1e9:.3g} GB{whom}, and {memory.offer()}; {remedy}"

    def require(self, ranks: int, neighbours: int) -> None:
        if problem := self.shortfall(ranks, neighbours):
            raise InputError("wavenumber", problem)


def _interfaces(scene: Scene) -> Array:
    """By kind, a guess of their sizes: from the wavelengths across a cell, and the obstacles in it."""
    digits, k = -np.log10(scene.accuracy.algebra), _wavenumbers(scene).sum()
    across = np.abs(np.diff(scene.locator.bounds)).ravel() if scene.meshes else np.zeros(0)
    crowds = np.sqrt([len(mesh.pieces) for mesh in scene.meshes])
    return np.minimum([mesh.unknowns for mesh in scene.meshes], 0.2 * k * across + digits * (4 + crowds))


def _wavenumbers(scene: Scene) -> Array:
    """Of the media through which far cells talk."""
    return np.abs(scene.illumination.wavenumbers[list(scene.boxes)])


def _factored(mesh: Mesh, interface: float) -> float:
    """The entries of one cell's FMM, its inverse and GMRES."""
    distinct = {piece.likeness: len(piece.cuts.arc) for piece in mesh.pieces}
    share = sum(distinct.values()) / len(mesh.outline.panels)
    top = min(mesh.unknowns, 4 * interface + 2 * np.sqrt(mesh.unknowns * len(mesh.pieces) ** 0.25))
    batch = np.clip(2**21 / mesh.unknowns, 12, 64)
    return float(mesh.unknowns * (UPPER_BLOCKS + share * LEAF_BLOCKS + 8 * batch) + 2 * top**2)


def _of_row(scene: Scene, interfaces: Array) -> tuple[float, float]:
    """The entries of the cell problem and the TBC that every rank holds, and those that they divide."""
    digits, cells = -np.log10(scene.accuracy.algebra), scene.layout.cells
    radians = _wavenumbers(scene) * np.array([box.half.imag for box in scene.boxes.values()])
    ports = 0.3 * radians + 2 * digits  # to one side
    lattice = np.sum((24 + 2 * np.sqrt(radians)) * ports**2 / 2)
    core = 1.5 * interfaces[ROW]
    offsets = min(4 * len(cells) ** 2 + 4, 2 * np.ptp(cells) + 8) if len(cells) else 0
    table = min(offsets * core**2, max(2**26, 200 * core**2))
    responses = 400 * (core + ports.sum()) * min(core, 4 * len(scene.illumination.waves))
    work = 12 * core**2 + min(20_000 * ports.sum(), 7e6)
    links = len(cells) * 6 * np.mean(interfaces) * core
    factors = min(FACTORS * scene.unknowns, 200 * interfaces[ROW] ** 2)
    return table + responses + work, lattice + links + factors


def predict_cost(
    structure: Structure, waves: Incident | Sequence[Incident], wavenumber: complex, tolerance: float = 1e-10
) -> Cost:
    """Check a problem and estimate its size, without solving it."""
    listed = [waves] if isinstance(waves, Incident) else list(waves)
    return Cost.of(
        Scene.prepare(structure, listed, wavenumber_of(wavenumber), Settings(tolerance, krylov=Krylov()))
    )
