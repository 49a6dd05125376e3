"""Loose tolerances, real metals and exported outlines, against the release."""

import json
import subprocess
import warnings
from dataclasses import replace
from functools import partial

import numpy as np

import fmmbie
from benchmarks.tools import jobs
from benchmarks.tools.cases import CASES, error, ours, reciprocity, stored, worst_error
from benchmarks.tools.timing import best
from fmmbie import Obstacle, Polygon, Rectangle, Structure
from fmmbie.results.as_json import result_json

EVERYDAY = CASES / "everyday"
PATIENCE = 120  # seconds, with the release


def _against_release(name: str, turns: int) -> None:
    path = EVERYDAY / f"{name}.toml"
    new = jobs.run(path, turns=max(turns, 3))
    try:
        old = jobs.run(path, jobs.release(), turns=turns, timeout=PATIENCE)
        print(f"release {old}; now {new}: {old.seconds / new.seconds:.1f} times faster")
    except subprocess.TimeoutExpired:
        print(f"release: no answer in {PATIENCE} s; now {new}")
    if (answer := path.with_suffix(".json")).exists():
        found = worst_error(fmmbie.load_case(path), new.result, json.loads(answer.read_text()))
        print(f"error {found:.0e}")
    else:
        print(f"reciprocal to {reciprocity(new.result):.0e}")


def silicon_bars() -> None:
    """One point of a spectrum, to 1e-4."""
    _against_release("silicon-bars", 9)


def traced_outline() -> None:
    """A glass rod given by 200 vertices, to 1e-6."""
    _against_release("traced-outline", 1)


def copper_rods() -> None:
    """Rods that are 600 skins in radius, to 1e-8."""
    _against_release("copper-rods", 1)


def copper_bars() -> None:
    """The same metal with corners and a defect, to 1e-6."""
    _against_release("copper-bars", 1)


def vertices() -> None:
    """traced-outline with up to 2,000 vertices, on a grid as fine for their spacing."""
    case, _ = stored("everyday/traced-outline")
    for count in (200, 500, 1000, 2000):
        grid = 0.2 / count
        z = np.round(2 * np.exp(2j * np.pi * np.arange(count) / count) / grid) * grid
        rod = Obstacle(Polygon(np.column_stack([z.real, z.imag])), boundary=case.structure.row[0].boundary)
        own = replace(case, structure=Structure(rod, case.structure.defects))
        ((seconds, result),) = best(partial(fmmbie.solve_case, own), turns=2)
        unknowns = result.report["unknowns"]
        print(
            f"{count} vertices: {unknowns:,} unknowns, {seconds:.2f} s, {1e3 * seconds / count:.1f} ms each"
        )


def exported_square() -> None:
    """A square with points along its sides and each corner twice, against the plain one."""
    case, want = stored("everyday/exported-square")
    plain = replace(case, structure=Structure(Rectangle((3, 3)), case.structure.defects))
    (exported, got), (simple, _) = best(ours(case), ours(plain), turns=9)
    print(f"{exported:.3f} s against {simple:.3f} s: {exported / simple:.2f} times the time")
    print(f"error {error(case, got, want):.0e}")


def examples() -> None:
    """The paper's six runs to 1e-12, against the release."""
    pairs = [jobs.compare(path, turns=5) for path in sorted(CASES.glob("paper/example*.toml"))]
    mean = np.exp(np.mean([np.log(old.seconds / new.seconds) for old, new in pairs]))
    print(f"geometric mean: {mean:.2f} times faster")


def tolerances() -> None:
    """Every small stored case at looser tolerances: the true error over the tolerance, and the time."""
    folders = ("paper", "accuracy", "materials", "everyday")
    answers = [path for folder in folders for path in sorted((CASES / folder).glob("*.json"))]
    for tolerance in (1e-2, 1e-3, 1e-5, 1e-7):
        shares, times = {}, []
        for path in answers:
            case = fmmbie.load_case(path.with_suffix(".toml"))
            if tolerance < case.tolerance:
                continue  # the answer may not be good enough to judge by
            with warnings.catch_warnings():
                warnings.simplefilter("error", fmmbie.AccuracyWarning)
                run = partial(fmmbie.solve_case, replace(case, tolerance=tolerance))
                ((seconds, result),) = best(run, turns=1)
            found = worst_error(case, json.loads(result_json(result)), json.loads(path.read_text()))
            shares[path.stem] = found / tolerance
            times.append(seconds)
        worst = max(shares, key=shares.get)
        error_share, seconds = np.median(list(shares.values())), np.median(times)
        print(f"{tolerance:.0e}, {len(shares)} cases: {seconds:.2f} s at the median; the error is ", end="")
        print(f"{error_share:.2g} of the tolerance there, and at most {shares[worst]:.2g} ({worst})")


BENCHMARKS = (
    silicon_bars,
    traced_outline,
    vertices,
    copper_rods,
    copper_bars,
    exported_square,
    examples,
    tolerances,
)
