"""A result as one JSON object. A complex number is [re, im], and NaN is null."""

import json
import math
from typing import Any

import numpy as np

from fmmbie.numerics.arrays import Array
from fmmbie.results.outputs import (
    AMPLITUDES,
    BY_ORDER,
    BY_RESONANCE,
    GUIDED,
    POWERS,
    Outputs,
    axis_name,
    completed,
)
from fmmbie.results.result import Result, Tree


def result_json(result: Result) -> str:
    outputs = result.outputs
    tree: Tree = {
        key: outputs[key].tolist() for key in ("points", "grid_shape", "far_field_deg") if key in outputs
    }
    if "angle_deg" in outputs:
        tree["angle_deg"] = _finite(outputs["angle_deg"].tolist())
    if result._resonant:
        tree["resonances"] = _resonances(outputs)
    elif result.steps:
        steps = map(result.at, range(result.steps))
        tree["sweep"] = [_step(step.outputs) | {"report": _finite(step.report)} for step in steps]
    else:
        tree |= _step(outputs)
    tree["report"] = _finite({key: value for key, value in result.report.items() if key != "steps"})
    return json.dumps(tree, allow_nan=False)


def _step(outputs: Outputs) -> Tree:
    outputs, k, name = completed(outputs), complex(outputs["wavenumber"]), axis_name(outputs)
    tree: Tree = {name: outputs[name].tolist()} | {"wavenumber": [k.real, k.imag]}
    tree |= {key: _pairs(outputs[key]) for key in ("total", "gradient", "far_field") if key in outputs}
    waves = range(len(outputs["total"]))
    if "orders" in outputs:
        tree["efficiencies"] = [_efficiencies(outputs, wave) for wave in waves]
    if "power_supplied" in outputs:
        tree["power"] = [_power(outputs, wave) for wave in waves]
    return tree


def _resonances(outputs: Outputs) -> list[Tree]:
    found, fields = [], iter(_pairs(outputs["total"]))
    for i, k in enumerate(outputs["wavenumber"].tolist()):
        tree = {key: outputs[key][i].item() for key in (axis_name(outputs), *BY_RESONANCE)}
        tree["wavenumber"] = [k.real, k.imag]
        if len(outputs["points"]):
            tree["total"] = [next(fields) for _ in range(tree["multiplicity"])]
        found.append(_finite(tree))
    return found


def _pairs(values: Array) -> list[Any]:
    """`values` (waves, points, ...), with one null for each point that has no value."""
    nested = np.stack([values.real, values.imag], -1).tolist()
    for wave, point, *_ in np.argwhere(~np.isfinite(values)).tolist():
        nested[wave][point] = None
    return nested


def _efficiencies(outputs: Outputs, wave: int) -> Tree | None:
    live = np.isfinite(outputs["reflected"][wave])
    if np.isnan(outputs["angle_deg"][wave]):
        return None
    tree = {"orders": outputs["orders"][live].tolist(), "absorbed": float(outputs["absorbed"][wave])}
    for name in BY_ORDER:
        values = outputs[name][wave, live]
        tree[name] = _pairs(values[None])[0] if name in AMPLITUDES else values.tolist()
    return _finite(tree)


def _power(outputs: Outputs, wave: int) -> Tree | None:
    parts = {part: outputs[f"power_{part}"][wave] for part in POWERS}
    if np.isnan(parts["supplied"]):
        return None
    return _finite({p: (v[np.isfinite(v)] if p in GUIDED else v).tolist() for p, v in parts.items()})


def _finite(item: Any) -> Any:
    if isinstance(item, dict):
        return {key: _finite(value) for key, value in item.items()}
    if isinstance(item, list):
        return [_finite(value) for value in item]
    return None if isinstance(item, float) and not math.isfinite(item) else item
