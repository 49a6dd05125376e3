"""One wavenumber of a case."""

import warnings
from dataclasses import replace
from typing import Any

from fmmbie.cases.case import Case
from fmmbie.errors import AccuracyWarning
from fmmbie.results.outputs import Outputs, compute
from fmmbie.results.result import Tree, report_of
from fmmbie.solution.solution import Solution
from fmmbie.solution.solve import solve


def solve_step(case: Case, wavenumber: complex, options: dict[str, Any]) -> tuple[Outputs, Tree, Solution]:
    """Warnings of a missed tolerance go into the report, so that files and checkpoints keep them."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        solution = solve(
            case.structure, list(case.waves), wavenumber, case.tolerance, ifb_nodes=case.ifb_nodes, **options
        )
        solution._statement = replace(solution._statement, axis=case.axis)
        outputs = compute(solution, case.output)
    missed = []
    for warning in caught:
        if issubclass(warning.category, AccuracyWarning):
            missed.append(str(warning.message))
        else:
            warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
    return outputs, report_of(solution) | {"warnings": list(dict.fromkeys(missed))}, solution
