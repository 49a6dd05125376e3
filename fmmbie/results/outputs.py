"""The numbers that a case asks for, as a flat dictionary of arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fmmbie.cases.output import OutputRequest
from fmmbie.numerics.arrays import Array
from fmmbie.problem.axis import NAMES, Axis
from fmmbie.problem.incident import Incident, PlaneWave
from fmmbie.solution.resonance import Resonance
from fmmbie.solution.solution import Solution

Outputs = dict[str, Array]

# These are the same at each wavenumber, so a sweep puts no axis in front of them.
SHARED = ("points", "grid_shape", "far_field_deg", "angle_deg", "orders")
SIDES = ("reflected", "transmitted")
AMPLITUDES = ("reflected_amplitude", "transmitted_amplitude")
DIRECTIONS = ("reflected_deg", "transmitted_deg")
BY_ORDER = {name: complex if name in AMPLITUDES else float for name in (*SIDES, *AMPLITUDES, *DIRECTIONS)}
BY_RESONANCE = ("quality", "error_estimate", "multiplicity")
POWERS = ("supplied", "left", "right", "radiated", "absorbed")
GUIDED = ("left", "right")  # the powers that have an entry for each mode


def blank(request: OutputRequest, waves: Sequence[Incident], wavenumber: complex, axis: Axis) -> Outputs:
    """Every wanted array, filled with NaN. The axes of orders and of modes start empty."""
    count, points = len(waves), len(request.points)
    outputs = {
        "wavenumber": np.array(wavenumber),
        axis.name: np.array(axis.value(wavenumber)),
        "angle_deg": np.array([w.angle_deg if isinstance(w, PlaneWave) else np.nan for w in waves]),
        "points": request.points,
        "total": nothing((count, points), complex),
    }
    if request.grid_shape:
        outputs["grid_shape"] = np.array(request.grid_shape)
    if request.gradient:
        outputs["gradient"] = nothing((count, points, 2), complex)
    if request.far_field_deg is not None:
        outputs["far_field_deg"] = request.far_field_deg
        outputs["far_field"] = nothing((count, len(request.far_field_deg)), complex)
    if request.efficiencies:
        outputs |= {"orders": np.zeros(0, int), "absorbed": np.full(count, np.nan)}
        outputs |= {name: np.zeros((count, 0), kind) for name, kind in BY_ORDER.items()}
    if request.power:
        outputs |= {f"power_{p}": np.full((count, 0) if p in GUIDED else count, np.nan) for p in POWERS}
    return outputs


def compute(solution: Solution, request: OutputRequest) -> Outputs:
    """Collective."""
    outputs = blank(request, solution.waves, solution.wavenumber, solution._statement.axis)
    if len(request.points):
        values = solution.evaluate(request.points, gradient=request.gradient)
        outputs["total"] = values.total
        if values.gradient is not None:
            outputs["gradient"] = values.gradient
    if request.far_field_deg is not None and len(request.far_field_deg):
        outputs["far_field"][:] = solution.far_field(request.far_field_deg)
    if request.efficiencies:
        found = solution.efficiencies()
        orders = outputs["orders"] = _union([entry.orders for entry in found if entry is not None])
        outputs["absorbed"] = np.array([np.nan if entry is None else entry.absorbed for entry in found])
        for name, kind in BY_ORDER.items():
            outputs[name] = nothing((len(found), len(orders)), kind)
            for row, entry in zip(outputs[name], found, strict=True):
                if entry is not None:
                    row[np.searchsorted(orders, entry.orders)] = getattr(entry, name)
    if request.power:
        powers = solution.power()
        for part in POWERS:
            empty = np.zeros(0) if part in GUIDED else np.nan
            outputs[f"power_{part}"] = _padded([empty if p is None else getattr(p, part) for p in powers])
    return outputs


def of_resonances(found: Sequence[Resonance], request: OutputRequest, axis: Axis) -> Outputs:
    """Collective. `total` has one field for each mode of each resonance in turn."""
    ks = np.array([one.wavenumber for one in found], complex)
    fields = [one(request.points, mode) for one in found for mode in range(one.multiplicity)]
    outputs = {
        axis.name: np.array([axis.value(k) for k in ks.real.tolist()]),
        "wavenumber": ks,
        "quality": np.array([one.quality for one in found]),
        "error_estimate": np.array([one.error_estimate for one in found]),
        "multiplicity": np.array([one.multiplicity for one in found], int),
        "points": request.points,
        "total": np.array(fields, complex).reshape(len(fields), len(request.points)),
    }
    return outputs | ({"grid_shape": np.array(request.grid_shape)} if request.grid_shape else {})


def stack(steps: Sequence[Outputs]) -> Outputs:
    """The steps of a sweep along a new first axis, with NaN for orders and modes that a step lacks."""
    steps = [completed(step) for step in steps]
    keys = [key for key in steps[0] if key not in BY_ORDER]
    outputs = {k: steps[0][k] if k in SHARED else _padded([step[k] for step in steps]) for k in keys}
    if "orders" in outputs:
        orders = outputs["orders"] = _union([step["orders"] for step in steps])
        for name, kind in BY_ORDER.items():
            outputs[name] = nothing((*outputs["absorbed"].shape, len(orders)), kind)
            for table, step in zip(outputs[name], steps, strict=True):
                table[:, np.searchsorted(orders, step["orders"])] = step[name]
    return outputs


def completed(outputs: Outputs) -> Outputs:
    """With NaN for the orders' amplitudes and directions, if they come from a release that kept none."""
    if "orders" not in outputs or "absorbed" in outputs:
        return outputs
    shares = outputs["reflected"] + outputs["transmitted"]
    absorbed = np.where(np.isfinite(shares).any(axis=-1), 1 - np.nansum(shares, axis=-1), np.nan)
    return (
        {name: nothing(shares.shape, kind) for name, kind in BY_ORDER.items()}
        | outputs
        | {"absorbed": absorbed}
    )


def axis_name(outputs: Outputs) -> str:
    """The key under which the frequency was given."""
    return next(name for name in reversed(NAMES) if name in outputs)


def nothing(shape: tuple[int, ...], kind: type) -> Array:
    return np.full(shape, complex(np.nan, np.nan) if kind is complex else np.nan)


def _union(orders: list[Array]) -> Array:
    return np.unique(np.concatenate([[], *orders])).astype(int)


def _padded(items: list[Any]) -> Array:
    """Stack arrays, after bringing their last axes to one length."""
    arrays = [np.asarray(item) for item in items]
    if len({array.shape for array in arrays}) == 1:
        return np.array(arrays)
    table = np.full((len(arrays), *max(array.shape for array in arrays)), np.nan)
    for row, array in zip(table, arrays, strict=True):
        row[..., : array.shape[-1]] = array
    return table
