"""One job of `jobs.run`. It uses only the public API, which the release has too."""

import json
import os
import resource
import sys
import time
from dataclasses import replace
from pathlib import Path

import fmmbie
from benchmarks.tools.timing import best


def main(path: str, out: str, turns: int, tolerance: float | None, parallel: bool, core: int | None) -> None:
    if core is not None:
        os.sched_setaffinity(0, {core})
    # Import the solver, and start MPI and PETSc, before the clock does.
    fmmbie.solve(fmmbie.Structure(fmmbie.Circle(1)), fmmbie.PointSource((2, 2)), 0.7, 1e-2)
    case = fmmbie.load_case(path)
    case = replace(case, tolerance=tolerance or case.tolerance)
    clock = time.perf_counter if parallel and core is None else time.process_time
    before = _peak()
    ((seconds, result),) = best(lambda: fmmbie.solve_case(case), turns=turns, clock=clock)
    Path(out, f"{os.getpid()}.rank").write_text(json.dumps([seconds, _peak() - before]))
    fmmbie.save(Path(out, "result.json"), result)


def _peak() -> int:
    """On Linux, `getrusage` would also count the peak of the process that started this one."""
    if (status := Path("/proc/self/status")).exists():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
