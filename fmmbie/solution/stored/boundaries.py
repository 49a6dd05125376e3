"""The `materials`, `edges` and `panels` of a stored solution, and the meaning of its densities."""

from collections.abc import Sequence

import numpy as np

from fmmbie.errors import InputError
from fmmbie.geometry.locate import Outline
from fmmbie.geometry.panels import Panels
from fmmbie.numerics.arrays import Array, groups
from fmmbie.potentials.body import CornerStore
from fmmbie.potentials.boundary import Boundary
from fmmbie.problem.materials import COVER
from fmmbie.solution.stored.schema import Tree, as_json, as_pairs, from_json, from_pairs


def write_boundaries(boundaries: Sequence[Boundary]) -> Tree:
    if not boundaries:
        return {}
    inner = [material for boundary in boundaries for material in boundary.materials]
    number = {material: i for i, material in enumerate(dict.fromkeys([COVER, *inner]))}
    outlines = [boundary.outline for boundary in boundaries]
    panels = Panels.join([outline.panels for outline in outlines])
    return {
        "materials": as_json(list(number)),
        "edges": {
            "kind": np.repeat(np.arange(len(boundaries)), [len(b.materials) for b in boundaries]),
            "outer": np.zeros(len(inner), int),
            "inner": np.array([number[material] for material in inner]),
            "panels": np.concatenate([np.diff(outline.first_panel) for outline in outlines]),
        },
        "panels": {
            "order": np.full(len(panels), panels.order),
            "start": as_pairs(panels.start),
            "end": as_pairs(panels.end),
            "chebyshev": panels.series,
            "corner": np.concatenate([outline.corner for outline in outlines]),
        },
    }


def read_boundaries(tree: Tree, k: complex, accuracy: float) -> list[Boundary]:
    if "edges" not in tree:
        return []
    materials, edges, stored = from_json(tree["materials"]), tree["edges"], tree["panels"]
    if edges["outer"].any() or np.ptp(stored["order"]):
        raise InputError("solution", "has media or panels that this fmmbie cannot evaluate; upgrade fmmbie")
    panels = Panels(
        from_pairs(stored["start"]), from_pairs(stored["end"]), stored["chebyshev"], int(stored["order"][0])
    )
    first, store, boundaries = np.cumsum([0, *edges["panels"]]), CornerStore(accuracy), []
    for _, own in groups(edges["kind"]):
        these = slice(first[own[0]], first[own[-1] + 1])
        body = np.repeat(np.arange(len(own)), edges["panels"][own])
        outline = Outline(panels[these], body, stored["corner"][these])
        boundaries.append(
            Boundary(k, outline, [materials[i] for i in edges["inner"][own]], own.tolist(), store)
        )
    return boundaries


def trace_scale(boundary: Boundary) -> Array:
    """For each of the solver's unknowns, the factor that makes it a plain u or ∂u/∂ν."""
    sources, weights = boundary.sources, boundary.outline.panels.weights[boundary.node_of]
    return np.where(sources.di != 0, sources.di, -sources.mono) / weights
