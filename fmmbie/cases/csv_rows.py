"""Rows and numbers from a CSV file, as spreadsheets and scripts write them."""

import csv
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

from fmmbie.errors import InputError

LARGEST = 1e100  # areas and moments of such lengths still fit in a float
NUMBER = re.compile(r"[+-]?(?:(?:\d+[.,]?\d*|[.,]\d+)(?:[ed][+-]?\d+)?|nan|inf|infinity)", re.I | re.A)
STARTS_AS_NUMBER = re.compile(r"""["'\s]*[+-]?[.,]?\d""")
THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
COMMENT = re.compile(r"\s*#(?![A-Z/0]+[!?]|N/A|#+\s*[,;\t])")  # but not a spreadsheet's #DIV/0!

Row = tuple[int, list[str]]  # a line's number and its cells


@dataclass(frozen=True)
class Sheet:
    rows: list[Row]  # without blank lines and comments
    comments: dict[int, str]  # by line
    delimiter: str

    @classmethod
    def of(cls, text: str) -> "Sheet":
        text = text.replace("\N{MINUS SIGN}", "-").replace("\N{NO-BREAK SPACE}", " ")
        lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;"')]
        comments = {n: line.lstrip("# \t") for n, line in lines if COMMENT.match(line)}
        lines = [(n, line) for n, line in lines if n not in comments]
        delimiter = _delimiter(lines[-1][1]) if lines else ","
        return cls(list(_split(lines, delimiter)), comments, delimiter)

    def comment_above(self, line: int) -> list[Row]:
        """NumPy writes its header as a comment."""
        above = [(line - 1, self.comments[line - 1])] if line - 1 in self.comments else []
        return list(_split(above, self.delimiter))

    def numbers(self, cells: list[tuple[int, str]]) -> list[float]:
        """Of cells, each with its line. They must agree on one decimal mark."""
        _check_decimal_mark(cells, self.delimiter)
        return [number(f"line {line}", cell) for line, cell in cells]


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
            raise InputError(f"line {n}", "is not a row of a table; correct it") from None
        cells = [cell.strip().strip("'") for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        yield n, cells


def is_data(cells: list[str]) -> bool:
    """A first row with a slip in it must be refused, not taken for a title."""
    numbers = sum(bool(NUMBER.fullmatch(cell)) for cell in cells)
    return 2 * numbers >= len(cells) > 0 or (
        any(cells) and all(STARTS_AS_NUMBER.match(c) and not re.search("[a-z]{3}", c) for c in cells if c)
    )


def _check_decimal_mark(values: list[tuple[int, str]], delimiter: str) -> None:
    commas = [(n, cell) for n, cell in values if "," in cell]
    if not commas:
        return
    n, cell = commas[0]
    if dotted := [line for line, other in values if "." in other]:
        problem = f"{cell!r:.40} has a comma, but line {dotted[0]} has a point"
        raise InputError(f"line {n}", f"{problem}; use one decimal mark and no thousands separators")
    if delimiter != ";" and all(THOUSANDS.fullmatch(other) for _, other in commas):
        problem = f"the comma in {cell!r} may mark decimals or thousands"
        raise InputError(f"line {n}", f"{problem}; use a decimal point and no thousands separators")


def number(place: str, cell: str) -> float:
    if not cell:
        raise InputError(place, "has an empty cell; fill it in or remove the row")
    value = float(cell.lower().replace(",", ".").replace("d", "e")) if NUMBER.fullmatch(cell) else math.nan
    if not abs(value) <= LARGEST:
        fault = f"is beyond {LARGEST:g}" if math.isfinite(value) else "is not a finite number"
        raise InputError(place, f"{cell!r:.40} {fault}; correct it or remove the row")
    return value
