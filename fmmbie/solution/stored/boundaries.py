"""The `materials`, `media`, `edges` and `panels` of a stored solution, and the meaning of its densities."""

from collections.abc import Sequence

import numpy as np

from fmmbie.errors import InputError
from fmmbie.geometry.outline import Outline
from fmmbie.geometry.panels import Panels
from fmmbie.numerics.arrays import Array, groups
from fmmbie.potentials.boundary import Boundary
from fmmbie.potentials.corners import CornerStore
from fmmbie.solution.stored.schema import Tree, as_json, as_pairs, from_json, from_pairs


def write_boundaries(boundaries: Sequence[Boundary]) -> Tree:
    if not boundaries:
        return {}
    media = [material for boundary in boundaries for material in boundary.materials]
    number = {material: i for i, material in enumerate(dict.fromkeys(media))}
    outlines = [boundary.outline for boundary in boundaries]
    panels = Panels.join([outline.panels for outline in outlines])
    return {
        "materials": as_json(list(number)),
        "media": {
            "kind": np.repeat(np.arange(len(boundaries)), [len(b.materials) for b in boundaries]),
            "material": np.array([number[material] for material in media]),
        },
        "edges": {
            "kind": np.repeat(np.arange(len(boundaries)), [len(outline.sides) for outline in outlines]),
            "sides": np.concatenate([outline.sides for outline in outlines]),
            "ends": np.concatenate([outline.ends for outline in outlines]),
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


def read_boundaries(tree: Tree, k: complex, running: int, accuracy: float) -> list[Boundary]:
    if "edges" not in tree:
        return []
    materials, edges, stored = from_json(tree["materials"]), tree["edges"], tree["panels"]
    if np.ptp(stored["order"]):
        raise InputError("solution", "has panels that this fmmbie cannot evaluate; upgrade fmmbie")
    panels = Panels(
        from_pairs(stored["start"]), from_pairs(stored["end"]), stored["chebyshev"], int(stored["order"][0])
    )
    first, media, outlines = np.cumsum([0, *edges["panels"]]), tree["media"], []
    for _, own in groups(edges["kind"]):
        these = slice(first[own[0]], first[own[-1] + 1])
        body = np.repeat(np.arange(len(own)), edges["panels"][own])
        outlines.append(
            Outline(panels[these], body, stored["corner"][these], edges["sides"][own], edges["ends"][own])
        )
    store, joint = CornerStore(accuracy), min(outline.shortest_at_joints for outline in outlines)
    return [
        Boundary(
            k,
            outline,
            [materials[i] for i in media["material"][own]],
            running,
            range(len(outline.sides)),
            store,
            joint,
        )
        for outline, (_, own) in zip(outlines, groups(media["kind"]), strict=True)
    ]


def trace_scale(boundary: Boundary) -> Array:
    """For each of the solver's unknowns, the factor that makes it a plain u or ∂u/∂ν on the outer side."""
    sources, weights = boundary.sources.outer, boundary.outline.panels.weights[boundary.node_of]
    return np.where(sources.di != 0, sources.di, -sources.mono) / weights
