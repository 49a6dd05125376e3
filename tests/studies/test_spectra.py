"""Adaptive sweeps, against direct solves and exact functions."""

import csv
from pathlib import Path

import numpy as np
import pytest

import fmmbie as fb
from fmmbie import Circle, Obstacle, Penetrable, PlaneWave, Structure
from fmmbie.numerics.rational import Barycentric, scattered
from fmmbie.results.spectrum import Stretch
from fmmbie.studies.adaptive_sweep import Samples, _round_cutoffs
from fmmbie.studies.anomalies import wood_anomalies

RODS = Structure(Obstacle(Circle(0.3), Penetrable.from_permittivity(10)), period=1)
DISK = """\
unit = "um"
tolerance = 1e-4
defect.cell = 0
defect.obstacle = { shape = "circle", radius = 0.1, boundary = "penetrable", material = "m.csv" }
incident = [{ source = [0.4, 0] }]
sweep.wavelength = { from = 0.5, to = 0.6 }
output = { points = [[0, 0.3], [0.4, 0]], far_field_deg = [90], power = true, gradient = true }
"""


def test_a_fit_finds_the_poles_that_its_functions_share():
    poles, residues = np.array([0.3 - 1e-5j, -0.5 - 0.2j]), np.array([[1e-5, 0, 2e-5j], [1, 2, 3]])

    def exact(x):
        return 1 / (x[:, None] - poles) @ residues + np.exp(1j * x[:, None] * [1, 2, 3])

    x, between = -np.cos(np.pi * scattered(24)), np.linspace(-1, 1, 301)
    fit = Barycentric.fit(x, exact(x), np.full((24, 3), 1e-12))
    assert abs(fit.poles()[:, None] - poles).min(axis=0).max() < 1e-8
    assert abs(fit(between, exact(x)) - exact(between)).max() < 1e-4  # one of these is on the sharp line


def test_wood_anomalies_in_a_dispersive_cover(tmp_path):
    (tmp_path / "m.csv").write_text("0.5,1.5\n1.5,1.3")
    row = Structure(Circle(0.1), period=1, cover=fb.load_material(tmp_path / "m.csv", "um"))
    span = 2 * np.pi / 1.4, 2 * np.pi / 0.6
    found = [2 * np.pi / k for k in wood_anomalies(row, [(0, 0.5)], span) if span[0] < k < span[1]]
    # λ = (1.6 - 0.2 λ) s, for s = (1 ± cos 60°) / order
    assert sorted(found) == pytest.approx([1.6 * s / (1 + 0.2 * s) for s in (0.5, 0.5, 0.75)], rel=1e-14)


def test_a_sharp_line_and_a_wood_anomaly():
    wave, wood = PlaneWave(89), 1 + np.cos(np.radians(89))
    result = fb.spectrum(RODS, wave, wavelength=(1.0, 2.4), tolerance=1e-6, efficiencies=True)
    assert result.report["solves"] < 100
    dense = np.linspace(2.26, 2.27, 10001)
    line = dense[np.nanargmax(result.spectrum(dense)["reflected"]) // len(result.outputs["orders"])]
    wavelengths = [line, line * (1 + 3e-5), wood * (1 - 1e-7), *np.random.default_rng(5).uniform(1, 2.4, 3)]
    fit = result.spectrum(wavelengths)
    assert np.nanmax(fit["reflected"][0]) > 0.999 > 0.7 > np.nanmax(fit["reflected"][1])  # Q > 10,000
    for i, wavelength in enumerate(wavelengths):
        (direct,) = fb.solve(RODS, wave, wavelength=wavelength, tolerance=1e-8).efficiencies()
        live = np.isfinite(fit["reflected"][i, 0])
        assert fit["orders"][live].tolist() == direct.orders.tolist()
        for name in ("reflected", "transmitted", "reflected_amplitude", "transmitted_amplitude"):
            assert abs(fit[name][i, 0, live] - getattr(direct, name)).max() < 1e-6
    with pytest.raises(fb.InputError, match=r"covers 1 to 2\.4"):
        result.spectrum(2.5)
    assert np.nanmax(fb.plot.efficiencies(result).axes[0].lines[0].get_ydata()) > 0.999


def test_steps_close_in_on_a_cutoff():
    """A mode's power rises from nothing at k = 1.37."""
    stretch, ks = Stretch(1, 2, 0, 6), [1.1, 1.3, 1.6, 1.9]
    for _ in range(20):
        k = np.array(ks)
        guided = np.where(k > 1.37, k - 1.37, np.nan)[:, None, None]
        more = _round_cutoffs(stretch, Samples(k, stretch.parameter(k), k, k, k, guided), 1e-5)
        ks += more
    assert not more
    assert len(ks) < 35
    assert min(k for k in ks if k > 1.37) < 1.37 + 1e-5


def test_a_sweep_over_a_table_resumes_on_other_ranks(command, main):
    Path("m.csv").write_text("0.5,2,0.1\n0.54,2.2,0\n0.6,1.9,0.1")
    Path("disk.toml").write_text(DISK)
    command("solve", "disk.toml", "--checkpoint", "saved", ranks=2)
    lost, *kept = sorted(Path("saved").glob("step-*.npz"))
    lost.unlink()
    stamps = [path.stat().st_mtime_ns for path in kept]
    main("solve", "disk.toml", "--checkpoint", "saved", "-o", "r.h5")
    assert lost.exists()
    assert [path.stat().st_mtime_ns for path in kept] == stamps

    result, case = fb.load("r.h5"), fb.load_case("disk.toml")
    assert result.steps == len(kept) + 1
    assert result.at(2)([0, 0.3]) == pytest.approx(result.outputs["total"][2, :, 0], abs=1e-12)
    fit, direct = result.spectrum(0.5401), fb.solve_case(case.at(2 * np.pi / 0.5401)).outputs
    for key in ("total", "gradient", "far_field", "power_radiated", "power_absorbed"):
        size = np.nanmax(abs(direct["power_supplied" if "power" in key else key]))
        np.testing.assert_allclose(fit[key][0], direct[key], atol=1e-4 * size)
    main("export", "r.h5", "--range", 0.5401, 0.55, 2, "-o", "r.csv")
    row = next(csv.DictReader(Path("r.csv").read_text().splitlines()))
    assert row["wavelength"] == "0.5401"
    assert float(row["total_re"]) == pytest.approx(fit["total"][0, 0, 0].real, abs=1e-14)
    main("plot", "r.h5", "--kind", "spectrum", "-o", "r.png")


def test_refusals():
    with pytest.raises(fb.InputError, match=r"^output: is empty"):
        fb.spectrum(RODS, PlaneWave(60), (1, 2))
    with pytest.raises(fb.InputError, match=r"^frequency: has two ends that are the same"):
        fb.spectrum(RODS, PlaneWave(60), frequency=(1, 1), speed=1, efficiencies=True)
