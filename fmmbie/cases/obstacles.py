"""The `[[obstacle]]` and `[[defect]]` tables of a case file."""

import dataclasses
import math
from collections.abc import Collection
from typing import Any

from fmmbie.cases.table import Table
from fmmbie.errors import InputError
from fmmbie.geometry import shapes
from fmmbie.geometry.curve import Curve
from fmmbie.problem.materials import Hard, Impedance, Material, Penetrable, Soft
from fmmbie.problem.structure import FARTHEST_CELL, Contents, Obstacle, Structure

SHAPES: dict[str, Any] = {
    "circle": shapes.Circle,
    "ellipse": shapes.Ellipse,
    "rectangle": shapes.Rectangle,
    "polygon": shapes.Polygon,
    "drop": shapes.Drop,
    "star": shapes.Star,
    "kite": shapes.Kite,
    "curve": Curve,
}
BOUNDARIES: dict[str, Any] = {
    "soft": Soft,
    "hard": Hard,
    "impedance": Impedance,
    "penetrable": Penetrable,
    "dirichlet": Soft,
    "neumann": Hard,
    "robin": Impedance,
    "dielectric": Penetrable,
}
POLARIZATIONS = ("ez", "hz")
COMMON_KEYS = ("shape", "boundary", "center", "rotation_deg")
CASE_KEYS = ("wavenumber", "period", "tolerance", "ifb_nodes")  # these are easily put under a table


def read_structure(case: Table) -> Structure:
    polarization = case.choice("polarization", POLARIZATIONS) if "polarization" in case else "ez"

    def contents(owner: Table) -> Contents:
        return tuple(_obstacle(table, polarization) for table in owner.tables("obstacle"))

    row, defects = contents(case), {}
    for defect in case.tables("defect"):
        defect.allow(("cell", "obstacle"), CASE_KEYS)
        cell = defect.integer("cell", -FARTHEST_CELL, FARTHEST_CELL)
        if cell in defects:
            problem = f"cell {cell} is listed twice; put all its obstacles under one [[defect]]"
            raise InputError(defect.key("cell"), problem)
        defects[cell] = contents(defect)
    return Structure(row, defects, case.real("period") if "period" in case else math.tau)


def _obstacle(table: Table, polarization: str) -> Obstacle:
    # A misspelt "shape" is better reported as such than as a missing one.
    if "shape" not in table:
        table.allow([*COMMON_KEYS, *_keys([*SHAPES.values(), *BOUNDARIES.values()])], CASE_KEYS)
    kind = SHAPES[table.choice("shape", SHAPES)]
    material = BOUNDARIES[table.choice("boundary", BOUNDARIES)] if "boundary" in table else Soft
    for owner in ("impedance", "penetrable"):
        strays = [key for key in _keys([BOUNDARIES[owner]]) if key in table]
        if strays and material is not BOUNDARIES[owner]:
            table.allow([*COMMON_KEYS, *_keys([kind, *BOUNDARIES.values()])], CASE_KEYS)
            raise InputError(table.key(strays[0]), f'needs boundary = "{owner}"; set that, or remove the key')
    table.allow([*_keys([kind, material]), *COMMON_KEYS], CASE_KEYS)
    shape, boundary = _shape(table, kind), _boundary(table, material, polarization)
    placement = {key: table.reals(key) for key in ("center", "rotation_deg") if key in table}
    with table.naming():
        return Obstacle(shape, boundary, **placement)


def _keys(kinds: Collection[Any]) -> list[str]:
    special = {Curve: ["points", "corners"], Penetrable: ["index", "density", "polarization"]}
    keys = (special.get(kind) or [field.name for field in dataclasses.fields(kind)] for kind in kinds)
    return list(dict.fromkeys(key for some in keys for key in some))


def _wanted(table: Table, kind: Any) -> list[str]:
    """The arguments of `kind` that the table gives, or that it must give."""
    return [f.name for f in dataclasses.fields(kind) if f.name in table or f.default is dataclasses.MISSING]


def _shape(table: Table, kind: Any) -> shapes.Shape:
    if kind is Curve:
        outline = table.points("points", marks=True)
        listed = table.reals("corners") if "corners" in table else []
        corners = [*outline.corners, *(listed if isinstance(listed, list) else [listed])]
        kind, arguments = Curve.from_points, {"points": outline.points, "corners": corners}
    elif kind is shapes.Polygon:
        arguments = {"vertices": table.points("vertices").points}
    else:
        arguments = {key: table.reals(key) for key in _wanted(table, kind)}
    with table.naming():
        return kind(**arguments)


def _boundary(table: Table, kind: Any, polarization: str) -> Material:
    arguments = {key: table.complex(key) for key in _wanted(table, kind)}
    if "polarization" in table:
        if "density" in table:
            raise InputError(table.key("polarization"), "is a shorthand for density; keep one of the two")
        polarization = table.choice("polarization", POLARIZATIONS)
    if kind is Penetrable and polarization == "hz":
        arguments.setdefault("density", arguments["index"] * arguments["index"])
    with table.naming():
        return kind(**arguments)
