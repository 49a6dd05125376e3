"""A result as tables with one value to a row, ready for a spreadsheet or a data frame."""

import csv
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from fmmbie.cases.files import PathLike, replacing, sync
from fmmbie.numerics.arrays import Array
from fmmbie.results.outputs import (
    AMPLITUDES,
    BY_RESONANCE,
    DIRECTIONS,
    GUIDED,
    POWERS,
    SIDES,
    Outputs,
    axis_name,
    completed,
)
from fmmbie.results.result import Result

Columns = dict[str, Array]


def table_paths(path: PathLike, outputs: Outputs) -> dict[str, Path]:
    """The first table that has rows goes to `path`, and the others beside it."""
    marks = {"field": "total", "far_field": "far_field", "efficiencies": "orders", "power": "power_supplied"}
    names = [name for name, key in marks.items() if key in outputs]
    if "quality" in outputs:
        names = ["resonances", "field"] if len(outputs["points"]) else ["resonances"]
    first, *others = names if len(outputs["points"]) or len(names) == 1 else names[1:]
    return {first: Path(path)} | {name: Path(path).with_suffix(f".{name}.csv") for name in others}


def write(path: PathLike, result: Result) -> None:
    with ExitStack() as drafts:  # no table takes its place until all are written
        for name, target in table_paths(path, result.outputs).items():
            draft = drafts.enter_context(replacing(target))
            _write_table(draft, _blocks(name, result))
            sync(draft)


def _write_table(path: Path, blocks: Iterator[Columns]) -> None:
    with open(path, "w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        for i, block in enumerate(blocks):
            if i == 0:
                writer.writerow(block)
            writer.writerows(zip(*(c.tolist() for c in np.broadcast_arrays(*block.values())), strict=True))


def _blocks(name: str, result: Result) -> Iterator[Columns]:
    if result._resonant:
        yield from _resonances(name, result.outputs)
        return
    table = {"field": _field, "far_field": _far_field, "efficiencies": _efficiencies, "power": _power}[name]
    for step in range(result.steps or 1):
        outputs, axis = completed(result.at(step).outputs), axis_name(result.outputs)
        frequency = _parts("k", outputs[axis]) if axis == "wavenumber" else {axis: outputs[axis]}
        lead = frequency if result.steps else {}
        for wave in range(len(outputs["total"])):
            yield lead | {"wave": np.array(wave)} | table(outputs, wave)


def _resonances(name: str, outputs: Outputs) -> Iterator[Columns]:
    axis, counts = axis_name(outputs), outputs["multiplicity"].tolist()
    if name == "resonances":
        given = {} if axis == "wavenumber" else {axis: outputs[axis]}
        yield given | _parts("k", outputs["wavenumber"]) | {key: outputs[key] for key in BY_RESONANCE}
        return
    modes = [(number, mode) for number, count in enumerate(counts) for mode in range(count)]
    for i, (number, mode) in enumerate(modes):
        yield {"resonance": np.array(number), "mode": np.array(mode)} | _field(outputs, i)


def _parts(name: str, values: Array) -> Columns:
    return {f"{name}_re": values.real, f"{name}_im": values.imag}


def _field(outputs: Outputs, wave: int) -> Columns:
    x, y = outputs["points"].T
    columns = {"x": x, "y": y} | _parts("total", outputs["total"][wave])
    if "gradient" in outputs:
        dx, dy = outputs["gradient"][wave].T
        columns |= _parts("dx", dx) | _parts("dy", dy)
    return columns


def _far_field(outputs: Outputs, wave: int) -> Columns:
    return {"direction_deg": outputs["far_field_deg"]} | _parts("far_field", outputs["far_field"][wave])


def _efficiencies(outputs: Outputs, wave: int) -> Columns:
    live = np.isfinite(outputs["reflected"][wave])
    columns = {"angle_deg": outputs["angle_deg"][wave], "order": outputs["orders"][live]}
    columns |= {name: outputs[name][wave, live] for name in (*SIDES, *DIRECTIONS)}
    for name in AMPLITUDES:
        columns |= _parts(name, outputs[name][wave, live])
    return columns | {"absorbed": outputs["absorbed"][wave]}


def _power(outputs: Outputs, wave: int) -> Columns:
    columns = {part: outputs[f"power_{part}"][wave, None] for part in POWERS if part not in GUIDED}
    for side in GUIDED:
        columns |= {f"{side}_{mode}": value for mode, value in enumerate(outputs[f"power_{side}"][wave])}
    return columns
