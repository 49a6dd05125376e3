"""One job of `jobs.run`. It uses only the public API, which the release has too."""

import json
import os
import sys
import time
from dataclasses import replace
from pathlib import Path

import fmmbie
from benchmarks.tools.timing import best


def main(path: str, out: str, turns: int, tolerance: float | None, parallel: bool) -> None:
    # Import the solver, and start MPI and PETSc, before the clock does.
    fmmbie.solve(fmmbie.Structure(fmmbie.Circle(1)), fmmbie.PointSource((2, 2)), 0.7, 1e-2)
    case = fmmbie.load_case(path)
    case = replace(case, tolerance=tolerance or case.tolerance)
    clock = time.perf_counter if parallel else time.process_time
    ((seconds, result),) = best(lambda: fmmbie.solve_case(case), turns=turns, clock=clock)
    fmmbie.save(Path(out, "result.json"), result)
    Path(out, f"{os.getpid()}.seconds").write_text(repr(seconds))  # one for each rank


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
