"""Material files: the YAML of the refractiveindex.info database, and CSV tables of wavelength, n and k."""

import re
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any

from fmmbie.cases.csv_rows import Row, Sheet, is_data, number
from fmmbie.cases.files import PathLike, blaming, read_text
from fmmbie.errors import InputError
from fmmbie.numerics import checks
from fmmbie.problem.dispersion import MICROMETRES, MOST_COEFFICIENTS, Dispersive, Formula, Tabulated

MOST_BYTES = 2**24  # some ten times the database's longest table
POLARIZATIONS = ("ez", "hz")
COLUMNS = {
    "wavelength": re.compile(r"(vacuum )?(wl|wvl|wave ?lengths?|lambda|λ)(?![a-z]).*"),
    "n": re.compile(r"(n|re ?\(n\)|(refractive[ _])?index)(?![a-z0-9²^]).*"),
    "k": re.compile(r"(k|κ|kappa|im ?\(n\)|extinction)(?![a-z0-9]).*"),
}
# The micrometres in each unit that a header may name.
HEADER_UNITS = {
    r"nm|nanomet(er|re)s?": 1e-3,
    r"[uµμ]m|microns?|micromet(er|re)s?": 1.0,
    r"mm|millimet(er|re)s?": 1e3,
    r"cm|centimet(er|re)s?": 1e4,
    r"m|met(er|re)s?": 1e6,
    r"å|angstroms?": 1e-4,
}
NOT_A_WAVELENGTH = re.compile(r"(?<![a-z])(m?ev|[kmgt]?hz|energy|frequency|wavenumber)(?![a-z])|cm\W*[-⁻]|1/")

Curves = dict[str, Any]  # "n", and maybe "k"
Entry = tuple[str, float, float]  # where a value stands, its wavelength, and itself


def load_material(
    path: PathLike, unit: str, *, density: complex | None = None, polarization: str | None = None
) -> Dispersive:
    """A material for an obstacle or the cover, in a problem whose unit of length is `unit`.

    Its density is 1 unless given. With `polarization="Hz"` it is the index squared.
    """
    if str(unit).lower() not in MICROMETRES:
        raise InputError("unit", f"is {unit!r:.40}; use one of {', '.join(MICROMETRES)}")
    if polarization is not None and str(polarization).lower() not in POLARIZATIONS:
        raise InputError("polarization", f'is {polarization!r:.40}; use "Ez" or "Hz"')
    if polarization is not None and density is not None:
        raise InputError("polarization", "is a shorthand for density; keep one of the two")
    if str(polarization).lower() != "hz":
        density = checks.complex_number("density", 1 if density is None else density)
    return Dispersive(
        Path(path).name, *parse_material(path, read_text(path, MOST_BYTES)), unit.lower(), density
    )


def parse_material(path: PathLike, text: str) -> tuple[Tabulated | Formula, Tabulated | None]:
    """n and k."""
    is_yaml = Path(path).suffix.lower() in (".yml", ".yaml") or re.search(r"^DATA\s*:\s*$", text, re.M)
    with blaming(path):
        curves = _from_yaml(text) if is_yaml else _from_csv(text)
        if "n" not in curves:
            raise InputError("", "gives no refractive index n; use a file that has wavelength and n")
    return curves["n"], curves.get("k")


def _from_yaml(text: str) -> Curves:
    import yaml  # slow to import

    try:
        # This loader builds only strings, lists and mappings, so it also leaves every number as written.
        tree = yaml.load(text.expandtabs(4).replace("\N{NO-BREAK SPACE}", " "), yaml.BaseLoader)
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        remedy = "indent the file with spaces, not tabs" if re.search(r"^ *\t", text, re.M) else "correct it"
        raise InputError(f"line {mark.line + 1}" if mark else "", f"is not valid YAML; {remedy}") from None
    blocks = _lowered(tree).get("data")
    if not isinstance(blocks, list):
        raise InputError("DATA", "is missing, or is no list; use a file of the refractiveindex.info database")
    curves: Curves = {}
    for i, block in enumerate(blocks):
        for name, curve in _block(f"DATA[{i}]", _lowered(block)).items():
            if curves.setdefault(name, curve) is not curve:
                raise InputError(f"DATA[{i}]", f"gives {name} a second time; keep one of the two")
    return curves


def _lowered(mapping: Any) -> dict[str, Any]:
    return {key.lower(): value for key, value in mapping.items()} if isinstance(mapping, dict) else {}


def _block(key: str, block: dict[str, Any]) -> Curves:
    def text(name: str) -> str:
        given = block.get(name)
        if isinstance(given, list) and all(isinstance(item, str) for item in given):
            return " ".join(given)
        if not isinstance(given, str) or not given.strip():
            raise InputError(f"{key}.{name}", "is missing; add it, as the database writes it")
        return given.replace("\N{MINUS SIGN}", "-")

    def numbers(name: str, line: str) -> list[float]:
        return [number(f"{key}.{name}", word) for word in line.split()]

    kind = " ".join(text("type").lower().split())
    if kind in ("tabulated n", "tabulated k", "tabulated nk"):
        names = kind.split()[1]
        entries: list[Any] = []
        for row, line in enumerate(filter(str.strip, text("data").split("\n")), 1):
            entries.append((f"{key}.data, row {row}", *numbers(f"data, row {row}", line)))
            if len(entries[-1]) != 2 + len(names):
                raise InputError(
                    entries[-1][0], f"must hold the wavelength and {' and '.join(names)}; correct it"
                )
        return {name: _table(name, [(*e[:2], e[2 + i]) for e in entries]) for i, name in enumerate(names)}
    if not re.fullmatch("formula [1-9]", kind):
        raise InputError(f"{key}.type", f"is {kind!r:.40}; use tabulated n, k or nk, or formula 1 to 9")
    name = "range" if "range" in block else "wavelength_range"  # the database has used both
    span, coefficients = numbers(name, text(name)), numbers("coefficients", text("coefficients"))
    if len(span) != 2 or not 0 < span[0] <= span[1]:
        raise InputError(f"{key}.{name}", "must be two wavelengths; give the shorter first")
    if len(coefficients) > (most := MOST_COEFFICIENTS[int(kind[-1])]):
        raise InputError(f"{key}.coefficients", f"are {len(coefficients)}; give {kind} at most {most}")
    return {"n": Formula(int(kind[-1]), tuple(coefficients), (span[0], span[1]))}


def _from_csv(text: str) -> Curves:
    """The site's export has two tables, each under its own header."""
    sheet, scale = Sheet.of(text), 1.0
    headings: list[Row] = []
    curves: Curves = {}
    used = {i for _, cells in sheet.rows for i, cell in enumerate(cells) if cell}
    filled = [(line, [cell for i, cell in enumerate(cells) if i in used]) for line, cells in sheet.rows]
    for holds_data, group in groupby(filled, lambda row: is_data(row[1])):
        rows = list(group)
        if not holds_data:
            headings = rows
            continue
        headings = headings or sheet.comment_above(rows[0][0])
        header = next((row for row in reversed(headings) if "wavelength" in _named(row)), None)
        if curves and not header:
            break
        columns = _columns(header, headings, rows)
        units = [row for row in headings if header is None or row[0] >= header[0]][-2:]
        scale = _scale(units, columns["wavelength"], named=bool(header)) or scale
        cells = [(line, row[column]) for line, row in rows for column in columns.values()]
        numbers = sheet.numbers(cells)
        values = {name: numbers[i :: len(columns)] for i, name in enumerate(columns)}
        wavelengths = [scale * x for x in values.pop("wavelength")]
        for name, own in values.items():
            if name in curves:
                raise InputError(f"line {rows[0][0]}", f"gives {name} a second time; keep one of the two")
            entries = list(zip((f"line {line}" for line, _ in rows), wavelengths, own, strict=True))
            _check_repeats(entries)
            curves[name] = _table(name, entries)
        headings = []
    if curves and headings:
        line, words = headings[0]
        problem = f"{' '.join(words)!r:.40} is neither numbers nor the header of a table"
        raise InputError(f"line {line}", f"{problem}; correct it, or start it with #")
    return curves


def _named(row: Row) -> dict[str, int]:
    found = [
        (name, i)
        for i, cell in enumerate(row[1])
        for name in COLUMNS
        if COLUMNS[name].fullmatch(cell.lower())
    ]
    if len(dict(found)) < len(found) and "wavelength" in dict(found):
        raise InputError(f"line {row[0]}", "names a column twice; keep one each of wavelength, n and k")
    return dict(found)


def _columns(header: Row | None, headings: list[Row], rows: list[Row]) -> dict[str, int]:
    """By the header's names, or else by position."""
    width = len(rows[0][1])
    header = header or next((row for row in headings[-1:] if len(_named(row)) and len(row[1]) == width), None)
    columns = dict(zip(COLUMNS, range(max(2, width)), strict=False))
    if header:
        named = _named(header)
        # Spaces that separate columns also part a name from its unit.
        words = [
            i for i, cell in enumerate(header[1]) if len(header[1]) == width or not _unit(cell, whole=True)
        ]
        columns = {name: words.index(i) for name, i in named.items()}
        if 0 not in columns.values():
            columns.setdefault("wavelength", 0)
        if "wavelength" not in columns or len(columns) < 2:
            raise InputError(f"line {header[0]}", "does not name the columns; call them wavelength, n and k")
    most = len(header[1]) if header else len(columns)
    for line, cells in rows:
        if not max(columns.values()) < len(cells) <= most:
            remedy = f"give {', '.join(columns)} on each line; with decimal commas, separate them by ;"
            raise InputError(f"line {line}", f"has {len(cells)} column{'s' * (len(cells) != 1)}; {remedy}")
    return columns


def _scale(headings: list[Row], column: int, named: bool) -> float | None:
    """The micrometres in the unit that stands with the wavelength's name, after it, or under it."""
    for line, cells in headings if named else headings[-1:]:
        own = cells[column : column + 1] + [c for c in cells[column + 1 : column + 2] if _unit(c, whole=True)]
        label = " ".join(own).lower()
        if NOT_A_WAVELENGTH.search(label):
            raise InputError(
                f"line {line}", f"{label!r:.40} is no wavelength; convert the column to nm or um"
            )
        if scale := _unit(label, whole=False):
            return scale
        if named and re.search(r"[(\[].+[)\]]", label):
            raise InputError(f"line {line}", f"{label!r:.40} names no known unit; use nm, um, mm or m")
    return None


def _unit(label: str, whole: bool) -> float | None:
    form = r"^\W*({})\W*$" if whole else r"(?<![^\W\d_])({})(?![^\W\d_])"
    return next(
        (size for name, size in HEADER_UNITS.items() if re.search(form.format(name), label.lower())), None
    )


def _check_repeats(entries: list[Entry]) -> None:
    """The database itself has some steps, but in a table of one's own they are slips."""
    for before, after in pairwise(sorted(entries, key=lambda entry: entry[1])):
        if before[1] == after[1] and before[2] != after[2]:
            raise InputError(after[0], f"has the wavelength of {before[0]} with another value; keep one")


def _table(name: str, entries: list[Any]) -> Tabulated:
    for place, wavelength, value in entries:
        if wavelength <= 0:
            raise InputError(place, f"has the wavelength {wavelength:g}; give one above zero")
        if value < 0:
            remedy = "the index is n + ik, so loss is positive: change the column's sign"
            raise InputError(place, f"has {name} = {value:g}; {remedy if name == 'k' else 'give n >= 0'}")
    _, wavelengths, values = zip(*sorted(entries, key=lambda entry: entry[1]), strict=True)
    return Tabulated(wavelengths, values)
