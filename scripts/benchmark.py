#!/usr/bin/env python3
"""Measure the ratios of docs/performance.md. Name some benchmarks, or none for all of them.

The two sides of a ratio take turns in one run, on one thread each, and the best turn of each counts.
"""

import os

if __name__ == "__main__":
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"  # before NumPy loads

import argparse
import json
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pyfmmlib

import fmmbie
from fmmbie import Case, Circle, PointSource, Star, Structure, reference
from fmmbie.fmm import fmmlib
from fmmbie.fmm.plan import plan
from fmmbie.geometry.points import Points
from fmmbie.meshing import mesh
from fmmbie.numerics.arrays import Array
from fmmbie.potentials import hankel, kernels
from fmmbie.potentials.kernels import Functionals
from fmmbie.problem.settings import Settings
from fmmbie.runtime import memory
from fmmbie.runtime.scheduler import Scheduler
from fmmbie.solution.solve import scatter

CASES = Path(__file__).resolve().parents[1] / "tests" / "cases"
ON_CURVE = slice(16)  # the points of an example at which the baseline is most accurate


def best(*runs: Callable[[], Any], turns: int = 3) -> list[tuple[float, Any]]:
    """The least time of each, with its result. Each turn starts with the solver's caches empty."""
    found: list[tuple[float, Any]] = [(np.inf, None)] * len(runs)
    for _ in range(turns):
        for i, run in enumerate(runs):
            mesh._cuts.cache_clear()
            hankel._table.cache_clear()
            start = time.perf_counter()
            result = run()
            found[i] = min(found[i][0], time.perf_counter() - start), result
    return found


def stored(name: str) -> tuple[Case, Array]:
    answer = json.loads((CASES / f"{name}.json").read_text())["total"]
    return fmmbie.load_case(CASES / f"{name}.toml"), np.array(answer) @ [1, 1j]


def error(case: Case, got: Array, want: Array, points: slice = slice(None)) -> float:
    least = [0.1 if isinstance(wave, PointSource) else 1 for wave in case.waves]
    return float((abs(got - want)[:, points].max(axis=1) / np.maximum(abs(want).max(axis=1), least)).max())


def ours(case: Case, **settings: Any) -> Callable[[], Array]:
    chosen = Settings(**{"tolerance": case.tolerance} | settings)
    return lambda: scatter(case.structure, case.waves, case.wavenumber, chosen)(case.output.points)


def theirs(case: Case, parameters: reference.Parameters, solve: Any = reference.solve) -> Callable[[], Array]:
    return lambda: solve(case.structure, list(case.waves), case.wavenumber, parameters)(case.output.points)


def matched(case: Case, want: Array, target: float, points: slice = slice(None)) -> float:
    """The loosest tolerance, by decades, at which our error is no larger than `target`."""
    return next(
        t for t in 10.0 ** -np.arange(3, 14) if error(case, ours(case, tolerance=t)(), want, points) <= target
    )


def command(name: str, ranks: int, threads: str | None) -> tuple[dict[str, Any], float]:
    """The report of a whole job, and its wall time with Python's start-up."""
    settings = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")
    env = {key: value for key, value in os.environ.items() if key not in settings}
    line = [
        "mpirun",
        "-n",
        str(ranks),
        sys.executable,
        "-m",
        "fmmbie",
        "solve",
        str(CASES / f"{name}.toml"),
        "--json",
    ]
    start = time.perf_counter()
    done = subprocess.run(
        line, env=env | dict.fromkeys(settings * bool(threads), threads), capture_output=True, check=True
    )
    return json.loads(done.stdout)["report"], time.perf_counter() - start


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


@dataclass(frozen=True)
class Charges:
    """Plain charges at points, as a kernel for the planned FMM."""

    points: Array
    wavenumber: float
    nesting: tuple[Array, ...] = ()
    label: str = ""

    @property
    def reach(self) -> Array:
        return np.broadcast_to(0.0, len(self.points))

    def block(self, rows: Array, columns: Array) -> Array:
        return kernels.matrix(
            complex(self.wavenumber), *(Functionals.plain(Points.at(self.points[i])) for i in (rows, columns))
        )

    def against(self, unknowns: Array, ring: Points, outgoing: bool) -> Array:
        return kernels.matrix(
            complex(self.wavenumber),
            Functionals.plain(ring),
            Functionals.plain(Points.at(self.points[unknowns])),
        )


def fmm() -> None:
    """The planned FMM against pyfmmlib: 20,000 charges on a star, to 1e-10."""
    z = Star(2, 0.15, 5).outline(20_000)
    x, some = np.random.default_rng(0).standard_normal((len(z), 64)) + 0j, np.arange(0, len(z), 100)
    for k in (1.25, 100.0):
        charges, kernel = Charges(z, k), pyfmmlib.HelmholtzKernel(k)
        ((planning, (planned,)),) = best(lambda c=charges: plan([c], 1e-13, Scheduler()), turns=1)
        (slow, library), (one, values), (batch, _) = best(
            lambda kernel=kernel: pyfmmlib.fmm_part(
                "p", 3, kernel, np.column_stack([z.real, z.imag]), x[:, 0]
            ),
            lambda p=planned: p.apply(x[:, :1]),
            lambda p=planned: p.apply(x),
        )
        want = charges.block(some, np.arange(len(z))) @ x[:, 0]
        errors = [abs(np.ravel(got)[some] - want).max() / abs(want).max() for got in (library, values)]
        print(f"k = {k}: pyfmmlib {slow:.3f} s; {slow / one:.0f} times faster for one vector, ", end="")
        print(
            f"{64 * slow / batch:.0f} for 64; planning {planning:.2f} s; "
            f"errors {errors[0]:.0e} and ours {errors[1]:.0e}"
        )


def _refined(structure: Structure, nodes: int, tolerance: float) -> tuple[int, float, float, float]:
    before = memory.peak()
    report = scatter(structure, [PointSource((2.2, 0))], 1.25, Settings(tolerance, least_nodes=nodes)).report
    return report.unknowns, report.seconds["total"], report.profile["peak_bytes"][0], before


def _apart(*arguments: Any) -> tuple[int, float, float, float]:
    """A new process, so that its peak memory is this solve's."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_refined, *arguments).result()


def growth() -> None:
    """A row of disks with 2,000, 20,000 and 200,000 unknowns; and Example 1 with 20,000 on each obstacle."""
    last = None
    for nodes in (2_000, 20_000, 200_000):
        unknowns, seconds, peak, before = _apart(Structure(Circle(2)), nodes, 1e-10)
        steps = (
            f"; {seconds / last[0]:.1f} times the time, {(peak - before) / last[1]:.1f} the memory"
            if last
            else ""
        )
        print(
            f"{unknowns:,} unknowns: {seconds:.2f} s, {(peak - before) / 1e9:.2f} GB over Python's own{steps}"
        )
        last = seconds, peak - before
    unknowns, seconds, peak, _ = _apart(stored("paper/example1-k1.25")[0].structure, 20_000, 1e-12)
    print(f"example 1 on {unknowns:,} unknowns: {seconds:.1f} s, {peak / 1e9:.2f} GB in all")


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


def waves() -> None:
    """sweep-360 against one of its waves."""
    case, _ = stored("scale/sweep-360")
    (many, _), (one, _) = best(ours(case), ours(replace(case, waves=case.waves[100:101])), turns=5)
    print(f"360 waves {many:.2f} s, one {one:.2f} s: {many / one:.1f} times the time")


def distance() -> None:
    """Two defects a million cells apart against adjacent ones."""
    case, _ = stored("paper/example1-k1.25")
    drop = case.structure.defects[0]
    cases = (replace(case, structure=Structure(case.structure.row, {0: drop, j: drop})) for j in (10**6, 1))
    (far, _), (near, _) = best(*map(ours, cases), turns=9)
    print(f"apart {far:.3f} s, adjacent {near:.3f} s: {far / near:.2f} times the time")


def picture() -> None:
    """Example 1's field on 1,000 × 1,000 points over five cells, against one pyfmmlib sum."""
    case, _ = stored("paper/example1-k1.25")
    solution = fmmbie.solve(case.structure, case.waves[0], case.wavenumber, 1e-10)
    scene, period = solution._scene, case.structure.period
    z = np.concatenate([scene.boundaries[int(j == 0)].sources.points.z + j * period for j in range(-2, 3)])
    for tall in (1, 2, 5):
        x, y = np.meshgrid(*(np.linspace(-0.5, 0.5, 1000) * period * cells for cells in (5, tall)))
        targets, ones = (x + 1j * y).ravel(), np.ones(len(z), complex)
        (fast, _), (slow, _) = best(
            lambda x=x, y=y: solution(np.stack([x, y], axis=-1)),
            lambda t=targets, ones=ones: fmmlib.field(scene.k, z, ones, ones, 0 * ones, t, False, 5e-10),
            turns=2,
        )
        print(
            f"{tall} periods tall: ours {fast:.1f} s, pyfmmlib {slow:.1f} s: {fast / slow:.2f} times the time"
        )


def ranks() -> None:
    """stars-k100 on two ranks against one; and on two with no thread settings against the best."""
    jobs = [(1, "1"), (2, "1"), (2, None), (2, "2")]
    runs = [[command("scale/stars-k100", *job) for job in jobs[: 3 if turn else 4]] for turn in range(3)]
    solver, wall = (
        [min(measure(turn[i]) for turn in runs if i < len(turn)) for i in range(len(jobs))]
        for measure in (lambda run: run[0]["seconds"]["total"], lambda run: run[1])
    )
    print(
        f"one rank {solver[0]:.2f} s, two {solver[1]:.2f} s: {solver[0] / solver[1]:.2f} times faster", end=""
    )
    print(f" ({wall[0] / wall[1]:.2f} with Python's start-up)")
    print(f"no settings {solver[2]:.2f} s, two threads each {solver[3]:.2f} s: ", end="")
    print(f"{solver[2] / min(solver[1], solver[3]):.2f} times the best")


def large() -> None:
    """The scale cases on two ranks."""
    for name in ("stars-k10", "stars-k30", "stars-k100", "stars-k300", "crowd-36", "crowd-400"):
        report, _ = command(f"scale/{name}", 2, None)
        print(
            f"{name}: {report['unknowns']:,} unknowns, {report['gmres_iterations']} GMRES iterations, ",
            end="",
        )
        print(
            f"{report['seconds']['total']:.1f} s, {max(report['profile']['peak_bytes']) / 1e9:.1f} GB a rank"
        )


BENCHMARKS = {
    run.__name__.replace("_", "-"): run
    for run in (paper, stages, stars, fmm, growth, quasi_periodic, waves, distance, picture, ranks, large)
}


def main() -> None:
    listing = "\n".join(f"  {name:16}{run.__doc__}" for name, run in BENCHMARKS.items())
    parser = argparse.ArgumentParser(
        description=__doc__, epilog=listing, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="NAME")
    names = parser.parse_args().names or list(BENCHMARKS)
    if unknown := set(names) - set(BENCHMARKS):
        parser.error(f"there is no benchmark {unknown.pop()}; see --help")
    for name in names:
        print(f"== {name}", flush=True)
        BENCHMARKS[name]()


if __name__ == "__main__":
    main()
