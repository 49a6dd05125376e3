"""Case files: a whole problem, and the results wanted of it, in TOML."""

import tomllib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fmmbie.cases.files import PathLike, blaming, read_text
from fmmbie.cases.materials import read_unit
from fmmbie.cases.obstacles import CASE_KEYS, read_structure
from fmmbie.cases.output import OutputRequest, complex_range, read_request, real_range
from fmmbie.cases.table import Folder, Table
from fmmbie.errors import InputError
from fmmbie.problem import limits
from fmmbie.problem.axis import NAMES, Axis
from fmmbie.problem.incident import GuidedWave, Incident, PlaneWave, PointSource
from fmmbie.problem.structure import Structure

MOST_BYTES = 2**24  # longer lists of points belong in a CSV file
MOST_STEPS = 10**5
WAVE_KEYS = {"source": ("dipole",), "angle_deg": (), "mode": ("direction",)}


@dataclass(frozen=True, eq=False)
class Case:
    structure: Structure
    waves: tuple[Incident, ...]
    wavenumber: complex  # in a medium of index 1
    tolerance: float = 1e-10
    ifb_nodes: int | None = None
    sweep: tuple[complex, ...] = ()  # wavenumbers that are solved in place of `wavenumber`
    output: OutputRequest = field(default_factory=OutputRequest)
    path: str = "case"
    text: str = field(default="", repr=False)
    files: dict[str, str] = field(default_factory=dict, repr=False)  # the files that `text` names
    axis: Axis = field(default_factory=Axis)  # how the frequency was given

    @property
    def wavenumbers(self) -> tuple[complex, ...]:
        return self.sweep or (self.wavenumber,)


def load_case(path: PathLike) -> Case:
    """Read a case file. What is wrong with its physics is found later, by the solver."""
    text, folder = read_text(path, MOST_BYTES), Folder(Path(path).parent)
    with blaming(path):
        case = Table(_parse(text), "", folder)
        case.allow((*CASE_KEYS, "obstacle", "defect", "incident", "sweep", "output"))
        structure, waves = read_structure(case), [_wave(table) for table in case.tables("incident")]
        axis = _axis(case)
        sweep, angles = _sweep(case, axis)
        waves += map(PlaneWave, angles)
        wavenumber = axis.wavenumber(case.complex(axis.name)) if axis.name in case or not sweep else sweep[0]
        return Case(
            structure,
            tuple(waves),
            wavenumber,
            tolerance=case.real("tolerance") if "tolerance" in case else Case.tolerance,
            ifb_nodes=case.integer("ifb_nodes", 1, limits.MOST_IFB_NODES) if "ifb_nodes" in case else None,
            sweep=tuple(sweep),
            output=read_request(case.table("output"), max(1, len(waves)) * max(1, len(sweep))),
            path=str(path),
            text=text,
            files=folder.texts,
            axis=axis,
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


def _axis(case: Table) -> Axis:
    sweep = case.table("sweep")
    sweep.allow((*NAMES, "angle_deg"), CASE_KEYS)
    given = [(table.key(name), name) for table in (case, sweep) for name in NAMES if name in table]
    if not given:
        raise InputError("wavenumber", "is missing; add it, or wavelength, or frequency with speed")
    first, name = given[0]
    for key, other in given:
        if other != name:
            raise InputError(key, f"gives the frequency again, after {first}; keep one of the two")
    return Axis(name, case.real("speed") if "speed" in case else None, read_unit(case))


def _sweep(case: Table, axis: Axis) -> tuple[list[complex], list[float]]:
    """The wavenumbers and the angles."""
    table = case.table("sweep")
    values = complex_range(table, axis.name, MOST_STEPS).tolist() if axis.name in table else []
    angles = real_range(table, "angle_deg", limits.MOST_WAVES).tolist() if "angle_deg" in table else []
    if "sweep" in case and not (values or angles):
        raise InputError("sweep", f"has no values; give it {axis.name} or angle_deg, or remove it")
    with table.naming():
        return [axis.wavenumber(value) for value in values], angles
