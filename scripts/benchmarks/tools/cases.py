"""The stored cases, and errors against their answers."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np

import fmmbie
from benchmarks.tools.jobs import ROOT
from fmmbie import Case, PointSource
from fmmbie.numerics.arrays import Array
from fmmbie.problem.settings import Settings
from fmmbie.solution.solve import scatter

CASES = ROOT / "tests" / "cases"


def stored(name: str) -> tuple[Case, Array]:
    """A case such as "paper/two-defects", and its true field (waves, points)."""
    answer = json.loads((CASES / f"{name}.json").read_text())
    return fmmbie.load_case(CASES / f"{name}.toml"), total(answer)


def total(result: dict[str, Any]) -> Array:
    """The field of a JSON result, with NaN inside a solid."""
    return np.array([[complex(*pair) if pair else np.nan for pair in wave] for wave in result["total"]])


def error(case: Case, got: Array, want: Array, points: slice = slice(None)) -> float:
    """Relative to the size of each wave's field, as the tolerance is."""
    least = [0.1 if isinstance(wave, PointSource) else 1 for wave in case.waves]
    sizes = np.maximum(np.nanmax(abs(want), axis=1), least)
    return float(np.max(np.nanmax(abs(got - want)[:, points], axis=1) / sizes))


def ours(case: Case, **settings: Any) -> Callable[[], Array]:
    """A run that solves the case, with these of its `Settings` changed, and evaluates its points."""
    chosen = Settings(**{"tolerance": case.tolerance} | settings)
    return lambda: scatter(case.structure, case.waves, case.wavenumber, chosen)(case.output.points)
