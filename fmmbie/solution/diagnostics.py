"""What a solve says of itself."""

from dataclasses import dataclass
from typing import Any

from fmmbie.numerics.arrays import Array

# By the cause of an error: the stage that it comes from, and what the user can do.
REMEDIES = {
    "mesh": (
        "stage: the boundary condition between the nodes, which refinement did not mend; "
        "loosen the tolerance, or widen the narrowest gap or tip"
    ),
    "gmres": "stage: GMRES, which stalled; remove any PETSc options that limit it, or loosen the tolerance",
    "resonance": (
        "stage: an obstacle, the cell problem or the TBC, which is close to a resonance; "
        "move the wavenumber a little, or loosen the tolerance"
    ),
    "ifb rule": "stage: the IFB rule; raise or remove ifb_nodes, or move away from a band edge",
    "energy balance": "stage: the energy balance; move the wavenumber a little, or loosen the tolerance",
    "grazing": (
        "stage: rounding of the inputs, which a Wood anomaly magnifies; "
        "move the angle or the wavenumber off the anomaly, or loosen the tolerance"
    ),
    "phase": (
        "stage: rounding of the inputs, in the phase of a wave so far away; "
        "take points nearer the origin, or loosen the tolerance"
    ),
    "leak": (
        "stage: the Bloch phase of a mode that leaks or is absorbed slowly, whose error grows as it goes; "
        "solve with these points or angles among the outputs, take nearer ones, or loosen the tolerance"
    ),
    "damping": (
        "stage: the IFB rule, which spreads the error of a damped plane wave from where it is huge; "
        "lower Im k, or bring the defects and the points closer together"
    ),
    "weak": (
        "stage: the gradient or far field, which is tiny beside the field itself; "
        "also ask for it where it is larger, or loosen the tolerance"
    ),
    "gradient": (
        "stage: the gradient, which magnifies rounding so near a boundary; "
        "take points farther from it, or loosen the tolerance"
    ),
    "corner": "stage: rounding, so near a corner; take points farther from it, or loosen the tolerance",
}


@dataclass(frozen=True)
class Diagnostics:
    tolerance: float
    krylov: str
    iterations: int
    error: Array  # absolute, for each wave
    cause: str
    single: bool  # whether one wave was given bare, and not in a list


@dataclass(frozen=True)
class Report:
    version: str
    ranks: int
    krylov: str
    unknowns: int  # on the distinct cells together
    ifb_nodes: int
    gmres_iterations: int  # the most that any solve took
    error_estimate: float  # relative, as the tolerance is
    seconds: dict[str, float]  # by stage, with a "total"
    profile: dict[str, Any]  # the ranks' memory, traffic and tasks, for scaling studies
