"""Metals whose skin is far thinner than a panel."""

from pathlib import Path

import numpy as np
import pytest
from oracles import relative, xy
from scipy.special import h1vp, hankel1, jv, jve, jvp

import fmmbie
from fmmbie import Circle, InputError, Obstacle, Penetrable, PlaneWave, Rectangle, Structure, solve
from fmmbie.meshing import resolution

COPPER = 845 + 888j


def metal_disk(metal, k, z):
    """The field of exp(ikx) in and round a unit disk, and its radial derivative, by scaled Bessel series."""
    n, inner, r = np.arange(-30, 31)[:, None], k * metal.index, abs(z)

    def inside(r):
        scale = np.exp(inner.imag * (r - 1)) / jve(n, inner)
        return jve(n, inner * r) * scale, inner * (jve(n - 1, inner * r) - jve(n + 1, inner * r)) / 2 * scale

    admittance = inside(1.0)[1] / metal.density
    scattered = -(k * jvp(n, k) - admittance * jv(n, k)) / (k * h1vp(n, k) - admittance * hankel1(n, k))
    trace = -2j / np.pi / (admittance * hankel1(n, k) - k * h1vp(n, k))
    outer = jv(n, k * r) + scattered * hankel1(n, k * r), k * (jvp(n, k * r) + scattered * h1vp(n, k * r))
    terms = np.where(r < 1, trace * np.array(inside(np.minimum(r, 1))), outer)
    return (terms * 1j**n * np.exp(1j * n * np.angle(z))).sum(axis=1)


@pytest.mark.parametrize("index", [0.2 + 7j, 30 + 30j, COPPER, 1e5 + 1e5j])
@pytest.mark.parametrize("power", [0, 2], ids=["Ez", "Hz"])
@pytest.mark.parametrize("tolerance", [1e-4, 1e-9])
def test_a_metal_disk_matches_its_series_down_into_the_skin_on_few_panels(index, power, tolerance):
    metal, k = Penetrable(index, index**power), 0.7
    skin = 1 / (k * index.imag)
    radii = [0.2, 1 - 3 * skin, 1 - skin / 3, 1 - skin / 1000, 1 + 1e-9, 1.01, 3]
    z = np.outer(radii, np.exp(1j * np.pi * np.array([0, 0.2, 0.5, 0.77, 1.3]))).ravel()
    solution = solve(Structure([], {0: Obstacle(Circle(1), metal)}), PlaneWave(0), k, tolerance)
    total, radial = metal_disk(metal, k, z)
    assert relative(solution(xy(z)), total) < tolerance
    assert solution.report.unknowns < 300
    if abs(index) < 1e4:
        assert relative((solution.gradient(xy(z)) * xy(z / abs(z))).sum(axis=-1), radial) < tolerance


@pytest.mark.parametrize("power", [0, 2], ids=["Ez", "Hz"])
def test_a_metal_bar_matches_panels_that_resolve_its_skin(monkeypatch, power):
    index = 25 + 28j
    bar = Structure([], {0: Obstacle(Rectangle((2, 1)), Penetrable(index, index**power))})
    points = [[1, 0.5], [1.001, 0.5], [0.99, 0.49], [0.9, 0.5], [0.2, 0.47], [0, 0.5], [3, 1]]
    coarse = solve(bar, PlaneWave(50), 1.0, 1e-8)
    monkeypatch.setattr(resolution, "index_along", lambda material, other: 2 * abs(material.index))
    fine = solve(bar, PlaneWave(50), 1.0, 1e-9)
    assert fine.report.unknowns > 1.5 * coarse.report.unknowns
    assert relative(coarse(points), fine(points)) < 1e-8


def test_copper_bars_are_reciprocal_and_nearly_hard():
    case = fmmbie.load_case(Path(__file__).parents[1] / "cases/everyday/copper-bars.toml")
    hard = Structure(Obstacle(Rectangle((60, 20)), fmmbie.Hard()), {0: []}, 100)
    solution, ideal = (solve(s, case.waves, case.wavenumber, 1e-6) for s in (case.structure, hard))
    values = solution(case.output.points)
    assert solution.report.unknowns < 1000
    assert abs(values[0, 1] - values[1, 0]) < 1e-7
    # The two differ by about the surface impedance, which is 1 / index.
    assert 0.1 < abs(COPPER) * relative(values, ideal(case.output.points)) < 30


def test_a_skin_that_rounding_would_blur_is_refused():
    with pytest.raises(InputError, match="perfect conductor"):
        solve(Structure(Obstacle(Circle(1), Penetrable(1e9 + 1e9j))), PlaneWave(50), 1.0)
