"""Points from a CSV file, as spreadsheets and scripts write them."""

import csv
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fmmbie.errors import InputError
from fmmbie.numerics.arrays import Array

MOST_BYTES = 2**28  # some six million points at full precision
LARGEST = 1e100  # areas and moments of such lengths still fit in a float
NUMBER = re.compile(r"[+-]?(?:(?:\d+[.,]?\d*|[.,]\d+)(?:[ed][+-]?\d+)?|nan|inf|infinity)", re.I | re.A)
STARTS_AS_NUMBER = re.compile(r"""["'\s]*[+-]?[.,]?\d""")
THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
COLUMN_NAME = re.compile(r"(x|y|corner)s?(?:\s*[(\[/].*|[ _].*)?")  # with or without a unit
COMMENT = re.compile(r"\s*#(?![A-Z/0]+[!?]|N/A|#+\s*[,;\t])")  # but not a spreadsheet's #DIV/0!
MARKS = dict.fromkeys(("", "0", "0.0", "0,0", "no", "false"), False)
MARKS |= dict.fromkeys(("1", "1.0", "1,0", "yes", "true", "x", "corner"), True)

Row = tuple[int, list[str]]  # a line's number and its cells


@dataclass(frozen=True)
class PointFile:
    points: Array  # (n, 2)
    corners: list[int]  # the points that are marked


def parse_points(text: str, marks: bool = False) -> PointFile:
    """Columns x and y, found by a header or else by position. With `marks`, a third marks corners."""
    text = text.replace("\N{MINUS SIGN}", "-").replace("\N{NO-BREAK SPACE}", " ")
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;"')]
    comments = [(n, line.lstrip("# \t")) for n, line in lines if COMMENT.match(line)]
    lines = [(n, line) for n, line in lines if not COMMENT.match(line)]
    delimiter = _delimiter(lines[-1][1]) if lines else ","
    rows = list(_split(lines, delimiter))
    start = next((i for i, (_, cells) in enumerate(rows) if _is_data(cells)), len(rows))
    headings, rows = rows[:start], rows[start:]
    # NumPy writes its header as a comment.
    headings = headings or list(_split([c for c in comments if rows and c[0] == rows[0][0] - 1], delimiter))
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
    _check_decimal_mark(values, delimiter)
    points = np.array([_number(n, cell) for n, cell in values], float).reshape(-1, 2)
    marked = marks and "corner" in columns
    return PointFile(points, [i for i, row in enumerate(rows) if marked and _mark(row, columns["corner"])])


def _delimiter(line: str) -> str:
    for mark in ";\t|":
        if mark in line.strip():
            return mark
    # "1,5 2,5" has decimal commas; "1, 5" has none.
    words = line.split()
    return " " if len(words) > 1 and all(NUMBER.fullmatch(w) and w == w.strip(",") for w in words) else ","


def _split(lines: list[tuple[int, str]], delimiter: str) -> Iterator[Row]:
    for n, line in lines:
        try:
            cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            raise InputError(f"line {n}", "is not a row of a table; give x and y on each line") from None
        cells = [cell.strip().strip("'") for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        yield n, cells


def _is_data(cells: list[str]) -> bool:
    """A first row with a slip in it must be refused, not taken for a title."""
    numbers = sum(bool(NUMBER.fullmatch(cell)) for cell in cells)
    return 2 * numbers >= len(cells) > 0 or (
        any(cells) and all(STARTS_AS_NUMBER.match(c) and not re.search("[a-z]{3}", c) for c in cells if c)
    )


def _named_columns(headings: list[Row]) -> dict[str, int]:
    for n, cells in reversed(headings):
        names = [(found[1], i) for i, c in enumerate(cells) if (found := COLUMN_NAME.fullmatch(c.lower()))]
        columns = dict(names)
        if len(columns) < len(names):
            raise InputError(f"line {n}", "names a column twice; keep one x and one y")
        if {"x", "y"} <= set(columns):
            return columns
    return {}


def _check_decimal_mark(values: list[tuple[int, str]], delimiter: str) -> None:
    commas = [(n, cell) for n, cell in values if "," in cell]
    if not commas:
        return
    n, cell = commas[0]
    if any("." in other for _, other in values):
        problem = f"{cell!r:.40} has a comma, but the file also has decimal points"
        raise InputError(f"line {n}", f"{problem}; use one decimal mark and no thousands separators")
    if delimiter != ";" and all(THOUSANDS.fullmatch(other) for _, other in commas):
        problem = f"the comma in {cell!r} may mark decimals or thousands"
        raise InputError(f"line {n}", f"{problem}; use a decimal point and no thousands separators")


def _number(line: int, cell: str) -> float:
    value = float(cell.lower().replace(",", ".").replace("d", "e")) if NUMBER.fullmatch(cell) else math.nan
    if not abs(value) <= LARGEST:
        fault = f"is beyond {LARGEST:g}" if math.isfinite(value) else "is not a finite number"
        raise InputError(f"line {line}", f"{cell!r:.40} {fault}; correct it or remove the row")
    return value


def _mark(row: Row, column: int) -> bool:
    line, cells = row
    cell = cells[column].lower() if column < len(cells) else ""
    if cell not in MARKS:
        raise InputError(f"line {line}", f"{cell!r:.40} is no corner mark; write 1 for a corner, else 0")
    return MARKS[cell]
