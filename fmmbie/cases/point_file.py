"""Points from a CSV file."""

import re
from dataclasses import dataclass

import numpy as np

from fmmbie.cases.csv_rows import Row, Sheet, is_data
from fmmbie.errors import InputError
from fmmbie.numerics.arrays import Array

MOST_BYTES = 2**28  # some six million points at full precision
COLUMN_NAME = re.compile(r"(x|y|corner)s?(?:\s*[(\[/].*|[ _].*)?")  # with or without a unit
MARKS = dict.fromkeys(("", "0", "0.0", "0,0", "no", "false"), False)
MARKS |= dict.fromkeys(("1", "1.0", "1,0", "yes", "true", "x", "corner"), True)


@dataclass(frozen=True)
class PointFile:
    points: Array  # (n, 2)
    corners: list[int]  # the points that are marked


def parse_points(text: str, marks: bool = False) -> PointFile:
    """Columns x and y, found by a header or else by position. With `marks`, a third marks corners."""
    sheet = Sheet.of(text)
    start = next((i for i, (_, cells) in enumerate(sheet.rows) if is_data(cells)), len(sheet.rows))
    headings, rows = sheet.rows[:start], sheet.rows[start:]
    headings = headings or (sheet.comment_above(rows[0][0]) if rows else [])
    if not rows and not _named_columns(headings):
        raise InputError("", "holds no rows of numbers; give x and y on each line")
    columns = _named_columns(headings)
    width = max(len(cells) for _, cells in headings) if columns else 2 + marks
    columns = columns or {"x": 0, "y": 1, "corner": 2}
    for n, cells in rows:
        if not max(columns["x"], columns["y"]) < len(cells) <= width:
            remedy = "give x and y, or name the columns in a header; with decimal commas, separate them by ;"
            raise InputError(f"line {n}", f"has {len(cells)} column{'s' * (len(cells) != 1)}; {remedy}")
    values = [(n, cells[columns[axis]]) for n, cells in rows for axis in "xy"]
    points = np.array(sheet.numbers(values), float).reshape(-1, 2)
    marked = marks and "corner" in columns
    return PointFile(points, [i for i, row in enumerate(rows) if marked and _mark(row, columns["corner"])])


def _named_columns(headings: list[Row]) -> dict[str, int]:
    for n, cells in reversed(headings):
        names = [(found[1], i) for i, c in enumerate(cells) if (found := COLUMN_NAME.fullmatch(c.lower()))]
        columns = dict(names)
        if len(columns) < len(names):
            raise InputError(f"line {n}", "names a column twice; keep one x and one y")
        if {"x", "y"} <= set(columns):
            return columns
    return {}


def _mark(row: Row, column: int) -> bool:
    line, cells = row
    cell = cells[column].lower() if column < len(cells) else ""
    if cell not in MARKS:
        raise InputError(f"line {line}", f"{cell!r:.40} is no corner mark; write 1 for a corner, else 0")
    return MARKS[cell]
