"""What beams, adaptive sweeps and searches for resonances cost."""

import json
from functools import partial

import numpy as np

import fmmbie
from benchmarks.tools import timing
from benchmarks.tools.cases import CASES
from fmmbie import Circle, GaussianBeam, Obstacle, Penetrable, PlaneWave, PointSource, Structure
from fmmbie.problem.incident import Incident

SPECTRA = CASES / "spectra"
SHARES = ("reflected", "transmitted", "reflected_amplitude", "transmitted_amplitude")


def beams() -> None:
    """Beams 5 and 1,000 periods wide and a source, each with its field and its power."""
    case = fmmbie.load_case(SPECTRA / "beam.toml")

    def run(wave: Incident) -> None:
        solution = fmmbie.solve(case.structure, wave, case.wavenumber, case.tolerance)
        solution(case.output.points)
        solution.power()

    waves = [GaussianBeam(70, periods * case.structure.period / 2, (3, 0)) for periods in (5, 1000)]
    runs = [partial(run, wave) for wave in (*waves, PointSource((3, 3)))]
    narrow, wide, source = (seconds for seconds, _ in timing.best(*runs, turns=5))
    print(f"5 periods {narrow:.3f} s, 1,000 periods {wide:.3f} s, a source {source:.3f} s")
    print(
        f"  the wide beam costs {wide / narrow:.2f} of the narrow one, and {wide / source:.2f} of the source"
    )


def adaptive_spectrum() -> None:
    """Across a Wood anomaly and a sharp line to 1e-6, against direct solves at random wavelengths."""
    rods = Structure(Obstacle(Circle(0.3), Penetrable.from_permittivity(10)), period=1)
    wave, random = PlaneWave(89), np.random.default_rng(0)
    run = partial(fmmbie.spectrum, rods, wave, wavelength=(1.0, 2.4), tolerance=1e-6, efficiencies=True)
    ((seconds, result),) = timing.best(run, turns=1)
    (line,) = fmmbie.resonances(
        rods, wavelength=(2.26, 2.27), tolerance=1e-7, bloch=2 * np.pi / 2.265 * np.cos(np.radians(89))
    )
    on_line = 2 * np.pi / line.wavenumber.real * (1 + random.normal(size=20) / line.quality)
    at_anomaly = (1 + np.cos(np.radians(89))) * (1 + random.choice([-1, 1], 20) * np.logspace(-8, -2, 20))
    wavelengths = np.concatenate([random.uniform(1, 2.4, 100), on_line, at_anomaly])
    fit, errors = result.spectrum(wavelengths), []
    for i, wavelength in enumerate(wavelengths):
        (direct,) = fmmbie.solve(rods, wave, wavelength=wavelength, tolerance=1e-9).efficiencies()
        live = np.isfinite(fit["reflected"][i, 0])
        errors += [abs(fit[name][i, 0, live] - getattr(direct, name)).max() for name in SHARES]
    print(f"{result.report['solves']} solves in {seconds:.1f} s, across a line of Q = {line.quality:,.0f}")
    print(f"  the worst error at {len(wavelengths)} wavelengths is {max(errors):.1e}")


def cavity() -> None:
    """The four resonances of a dense rod in a row of soft disks, to 1e-7."""
    case = fmmbie.load_case(SPECTRA / "cavity.toml")
    answer = json.loads((SPECTRA / "cavity.json").read_text())["resonances"]
    ((seconds, result),) = timing.best(partial(fmmbie.solve_case, case), turns=1)
    pairs = zip(result.resonances, answer, strict=True)
    error = max(abs(one.wavenumber / complex(*true["wavenumber"]) - 1) for one, true in pairs)
    print(f"{result.report['solves']} solves in {seconds:.1f} s; the worst error is {error:.1e}")


BENCHMARKS = beams, adaptive_spectrum, cavity
