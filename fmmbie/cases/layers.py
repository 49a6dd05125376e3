"""The `[[layer]]` tables of a case file."""

from collections.abc import Collection
from typing import Any

from fmmbie.cases.materials import INDEX_KEYS, MaterialReader
from fmmbie.cases.table import Table
from fmmbie.errors import InputError
from fmmbie.problem.layer import Layer

SURFACE_KEYS = {"flat": (), "sine": ("amplitude",), "polyline": ("vertices",), "curve": ("points", "corners")}


def read_layer(table: Table, materials: MaterialReader, misplaced: Collection[str]) -> Layer:
    surface = table.choice("surface", SURFACE_KEYS) if "surface" in table else "flat"
    for owner, keys in SURFACE_KEYS.items():
        for key in keys:
            if key in table and owner != surface:
                raise InputError(table.key(key), f'needs surface = "{owner}"; set that, or remove the key')
    usual = "penetrable" if any(key in table for key in INDEX_KEYS) else "soft"
    boundary = materials.material(table, ["surface", "top", *SURFACE_KEYS[surface]], misplaced, usual)
    top = table.real("top") if "top" in table or surface in ("flat", "sine") else 0.0
    shaping = _shaping(table, surface)
    with table.naming():
        return Layer(top, boundary, **shaping)


def _shaping(table: Table, surface: str) -> dict[str, Any]:
    match surface:
        case "sine":
            return {"amplitude": table.real("amplitude")}
        case "polyline":
            return {"vertices": table.points("vertices").points}
        case "curve":
            return table.spline()
    return {}
