"""Against the paper's dense method."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

import fmmbie
from benchmarks.tools.cases import error, ours, stored
from benchmarks.tools.timing import best
from fmmbie import Case, Structure, reference
from fmmbie.numerics.arrays import Array

ON_CURVE = slice(16)  # the points of an example at which the baseline is most accurate


def theirs(case: Case, parameters: reference.Parameters, solve: Any = reference.solve) -> Callable[[], Array]:
    return lambda: solve(case.structure, list(case.waves), case.wavenumber, parameters)(case.output.points)


def matched(case: Case, want: Array, target: float, points: slice = slice(None)) -> float:
    """The loosest tolerance, by decades, at which our error is no larger than `target`."""
    return next(
        t for t in 10.0 ** -np.arange(2, 14) if error(case, ours(case, tolerance=t)(), want, points) <= target
    )


def paper() -> None:
    """The paper's six runs against the baseline at the paper's parameters."""
    ratios = []
    for (number, k), parameters in reference.PAPER.items():
        case, want = stored(f"paper/example{number}-k{k}")
        ((_, values),) = best(theirs(case, parameters), turns=1)
        target = error(case, values, want, ON_CURVE)
        tolerance = matched(case, want, target, ON_CURVE)
        (slow, _), (fast, _), (full, _) = best(
            theirs(case, parameters), ours(case, tolerance=tolerance), ours(case), turns=2
        )
        ratios.append([slow / fast, slow / full])
        print(f"example {number}, k = {k}: baseline {slow:.2f} s at error {target:.0e}; ", end="")
        print(f"ours {fast:.3f} s at tolerance {tolerance:.0e}, {full:.3f} s at 1e-12")
    print(
        "geometric mean: {:.1f} times faster at equal error, {:.1f} at 1e-12".format(
            *np.exp(np.log(ratios).mean(axis=0))
        )
    )


def stages() -> None:
    """Each example's time by stage."""
    for number in (1, 2, 3):
        case, _ = stored(f"paper/example{number}-k1.25")
        reports = []
        for _ in range(5):
            ((_, solution),) = best(
                lambda c=case: fmmbie.solve(c.structure, c.waves, c.wavenumber, c.tolerance), turns=1
            )
            solution(case.output.points)
            reports.append(solution.report.seconds)
        print(
            number,
            {name: round(1e3 * t) for name, t in min(reports, key=lambda seconds: seconds["total"]).items()},
            "ms",
        )


def stars() -> None:
    """stars-k30 against the baseline resolved to 1e-9."""
    case, want = stored("scale/stars-k30")
    ((slow, values),) = best(theirs(case, reference.STARS_K30), turns=1)
    tolerance = matched(case, want, target := error(case, values, want))
    (fast, _), (full, _) = best(ours(case, tolerance=tolerance), ours(case))
    print(
        f"baseline {slow:.1f} s at error {target:.1e}; ours {fast:.2f} s at tolerance {tolerance:.0e}, ",
        end="",
    )
    print(f"{slow / fast:.1f} times faster; {full:.2f} s at 1e-9, {slow / full:.1f} times")


def quasi_periodic() -> None:
    """Our problem with a defect against the baseline's without, on Example 2 with M nodes to an obstacle."""
    case, _ = stored("paper/example2-k1.25")
    plain = replace(case, structure=Structure(case.structure.row))
    for m in (900, 1800, 3000):
        parameters = replace(reference.PAPER[2, 1.25], M=m)
        runs = (
            theirs(plain, parameters, reference.solve_quasi_periodic),
            ours(case, least_nodes=m),
            ours(plain, least_nodes=m),
        )
        (slow, _), (whole, _), (single, _) = best(*runs, turns=2)
        print(f"M + N = {m + parameters.N}: baseline T_q {slow:.2f} s; our T_nq {whole:.2f} s, ", end="")
        print(f"{slow / whole:.1f} times faster; our T_nq / T_q = {whole / single:.1f}")


BENCHMARKS = paper, stages, stars, quasi_periodic
