"""Case files: a whole problem, and the results wanted of it, in TOML."""

import tomllib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fmmbie.cases.files import PathLike, blaming, read_text
from fmmbie.cases.obstacles import CASE_KEYS, read_structure
from fmmbie.cases.output import OutputRequest, complex_range, read_request, real_range
from fmmbie.cases.table import Folder, Table
from fmmbie.errors import InputError
from fmmbie.problem import limits
from fmmbie.problem.incident import GuidedWave, Incident, PlaneWave, PointSource
from fmmbie.problem.structure import Structure

MOST_BYTES = 2**24  # longer lists of points belong in a CSV file
MOST_STEPS = 10**5
WAVE_KEYS = {"source": ("dipole",), "angle_deg": (), "mode": ("direction",)}


@dataclass(frozen=True, eq=False)
class Case:
    structure: Structure
    waves: tuple[Incident, ...]
    wavenumber: complex
    tolerance: float = 1e-10
    ifb_nodes: int | None = None
    sweep: tuple[complex, ...] = ()  # wavenumbers that are solved in place of `wavenumber`
    output: OutputRequest = field(default_factory=OutputRequest)
    path: str = "case"
    text: str = field(default="", repr=False)
    files: dict[str, str] = field(default_factory=dict, repr=False)  # the CSV files that `text` names

    @property
    def wavenumbers(self) -> tuple[complex, ...]:
        return self.sweep or (self.wavenumber,)


def load_case(path: PathLike) -> Case:
    """Read a case file. What is wrong with its physics is found later, by the solver."""
    text, folder = read_text(path, MOST_BYTES), Folder(Path(path).parent)
    with blaming(path):
        case = Table(_parse(text), "", folder)
        case.allow((*CASE_KEYS, "polarization", "obstacle", "defect", "incident", "sweep", "output"))
        structure, waves = read_structure(case), [_wave(table) for table in case.tables("incident")]
        sweep, angles = _sweep(case)
        waves += map(PlaneWave, angles)
        wavenumber = sweep[0] if sweep and "wavenumber" not in case else case.complex("wavenumber")
        return Case(
            structure,
            tuple(waves),
            wavenumber if wavenumber.imag else wavenumber.real,
            tolerance=case.real("tolerance") if "tolerance" in case else Case.tolerance,
            ifb_nodes=case.integer("ifb_nodes", 1, limits.MOST_IFB_NODES) if "ifb_nodes" in case else None,
            sweep=tuple(k if k.imag else k.real for k in sweep),
            output=read_request(case.table("output"), max(1, len(waves)) * max(1, len(sweep))),
            path=str(path),
            text=text,
            files=folder.texts,
        )


def _parse(text: str) -> dict[str, Any]:
    try:
        # Editors and web pages put in look-alikes of the space, the quotes and the minus sign.
        return tomllib.loads(text.translate(str.maketrans("\xa0“”‘’−", " \"\"''-")))
    except tomllib.TOMLDecodeError as error:
        remedy = 'correct it; decimals take a point, and names and arithmetic take quotes, as in "2*pi"'
        raise InputError("", f"is not valid TOML: {error}; {remedy}") from None
    except (RecursionError, ValueError):
        raise InputError("", "holds brackets too deep or a number too long to read; simplify it") from None


def _wave(table: Table) -> Incident:
    kinds = [kind for kind in WAVE_KEYS if kind in table]
    if len(kinds) != 1:
        table.allow([*WAVE_KEYS, "dipole", "direction"], CASE_KEYS)
        raise InputError(table.name, "give exactly one of source, angle_deg and mode in each [[incident]]")
    kind = kinds[0]
    table.allow((kind, *WAVE_KEYS[kind]), CASE_KEYS)
    arguments = [table.reals(kind)]
    if "dipole" in table:
        arguments.append(table.reals("dipole"))
    if "direction" in table:
        arguments.append(table.choice("direction", ("right", "left")))
    with table.naming():
        return {"source": PointSource, "angle_deg": PlaneWave, "mode": GuidedWave}[kind](*arguments)


def _sweep(case: Table) -> tuple[list[complex], list[float]]:
    """The wavenumbers and the angles."""
    table = case.table("sweep")
    table.allow(("wavenumber", "angle_deg"), CASE_KEYS)
    wavenumbers = complex_range(table, "wavenumber", MOST_STEPS).tolist() if "wavenumber" in table else []
    angles = real_range(table, "angle_deg", limits.MOST_WAVES).tolist() if "angle_deg" in table else []
    if "sweep" in case and not (wavenumbers or angles):
        raise InputError("sweep", "has no values; give it wavenumber or angle_deg, or remove it")
    return wavenumbers, angles
