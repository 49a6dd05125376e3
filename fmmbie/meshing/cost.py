"""What a problem will cost, known before it is solved."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fmmbie.meshing.scene import Scene
from fmmbie.meshing.validation import wavenumber_of
from fmmbie.problem.incident import Incident
from fmmbie.problem.settings import Settings
from fmmbie.problem.structure import Structure
from fmmbie.runtime.krylov import Krylov

LIBRARIES = 1.5e8  # bytes that Python and the libraries take before any work
FMM_ENTRIES = 900  # for each unknown: corrections, blocks, skeletons and the preconditioner


@dataclass(frozen=True)
class Cost:
    unknowns: int
    bytes_per_rank: int

    @classmethod
    def of(cls, scene: Scene) -> "Cost":
        """An interface's size is guessed from the wavelengths across its cell, and the obstacles in it."""
        digits, waves = -np.log10(scene.accuracy.algebra), len(scene.illumination.waves)
        entries, ranks = 0.0, []
        for mesh, (low, high) in zip(scene.meshes, scene.locator.bounds, strict=True):
            size = abs(high - low) if scene.layout.periodic else mesh.outline.panels.weights.sum() / 3
            rank = min(
                mesh.unknowns, 0.6 * abs(scene.k) * size + digits * (4 + 2 * np.sqrt(len(mesh.pieces)))
            )
            columns = rank if scene.layout.periodic else waves
            entries += mesh.unknowns * (FMM_ENTRIES + 3 * columns) + 12 * rank**2
            ranks.append(rank)
        if scene.layout.periodic:
            state = ranks[0] + 1.2 * abs(scene.k) * scene.box.half.imag + 5 * digits
            offsets = (
                min(4 * len(scene.layout.cells) ** 2 + 4, 2 * np.ptp(scene.layout.cells) + 8, 4000)
                if len(scene.layout.cells)
                else 0
            )
            entries += state**2 * (12 + min(2 * offsets, 500)) + 400 * state * min(state, 4 * waves)
        return cls(scene.unknowns, int(LIBRARIES + 16 * entries))


def predict_cost(
    structure: Structure, waves: Incident | Sequence[Incident], wavenumber: complex, tolerance: float = 1e-10
) -> Cost:
    """Check a problem and estimate its size, without solving it."""
    listed = [waves] if isinstance(waves, Incident) else list(waves)
    return Cost.of(
        Scene.prepare(structure, listed, wavenumber_of(wavenumber), Settings(tolerance, krylov=Krylov()))
    )
