"""Gaussian beams, against sums of plane waves, exact series and the laws that a field must obey."""

from pathlib import Path

import numpy as np
import pytest
from oracles import POINTS, L, beam_plane_waves, disk_series, xy

import fmmbie as fb
from fmmbie import (
    Circle,
    Ellipse,
    GaussianBeam,
    Hard,
    Obstacle,
    Penetrable,
    PlaneWave,
    PointSource,
    Structure,
)

DISKS = Structure(Circle(2), {0: Ellipse((1.8, 1))})
GUIDE = Structure(Obstacle(Circle(2), Hard()), {0: []})


@pytest.mark.parametrize("z", [0.3 - 1j, 40 - 70j, 2e4 * np.exp(-1.1j), -3e4j])
def test_a_beam_in_free_space_near_and_far(z):
    """It is so narrow that the directions from below the x axis must be left out."""
    beam = GaussianBeam(70, 1.5, (0.5, 2))
    theta, weights = beam_plane_waves(beam, 1.3, -np.radians(70), np.pi / 2, 4000)
    waves = weights * np.exp(1.3j * (z * np.exp(1j * theta)).real)
    found = fb.solve(Structure([]), beam, 1.3).evaluate([xy(z)], gradient=True)
    assert abs(found.total[0, 0] - waves.sum()) < 1e-12
    assert abs(found.gradient[0, 0] - 1.3j * np.array([np.cos(theta), -np.sin(theta)]) @ waves).max() < 1e-12


def test_a_beam_on_an_absorbing_disk():
    beam, glass, z = GaussianBeam(0, 3, (-1, 0.5)), Penetrable(1.5 + 0.1j), np.array([0.3j, 1.5, -2 - 1j])
    solution = fb.solve(Structure(defects={0: Obstacle(Circle(1), glass)}), beam, 2.0)
    theta, weights = beam_plane_waves(beam, 2.0, -np.pi / 2, np.pi / 2, 3)
    exact = disk_series(glass, 1.0, 2.0, np.outer(np.exp(1j * theta), z).ravel())[0].reshape(-1, len(z))
    assert abs(solution(xy(z)) - weights @ exact).max() < 1e-10
    (power,) = solution.power()
    assert power.absorbed > 0.1
    assert abs(power.imbalance) < 1e-10


@pytest.mark.parametrize(("angle", "periods"), [(np.degrees(np.arccos(0.7 / 1.3)), 40), (300, 1000)])
def test_a_wide_beam_is_the_sum_of_its_plane_waves(angle, periods):
    """The first is aimed at a Wood anomaly."""
    beam = GaussianBeam(angle, periods * L / 2, (30, 5))
    reach = 11 / (1.3 * beam.waist)
    theta, weights = beam_plane_waves(beam, 1.3, -reach, reach, 2)
    points = np.vstack([POINTS, [beam.waist, 3]])
    solution = fb.solve(DISKS, [beam, *map(PlaneWave, np.degrees(theta))], 1.3, 1e-9)
    found, *parts = solution(points)
    assert abs(found - weights @ parts).max() < 1e-9


def test_width_costs_few_nodes():
    narrow, wide = (fb.solve(DISKS, GaussianBeam(70, n * L / 2), 1.3, 1e-9) for n in (5, 1000))
    assert wide.report.ifb_nodes < 3 * narrow.report.ifb_nodes
    (power,) = wide.power()
    assert power.supplied == pytest.approx(1.3 * 500 * L * np.sqrt(np.pi / 2), rel=1e-7)
    assert abs(power.imbalance) < 1e-9 * power.supplied


def test_a_beam_feeds_the_guided_mode_as_reciprocity_says():
    """What it sends left is its overlap with the far field of the mode that comes from there."""
    beam, k = GaussianBeam(80, 40, (2, 1)), 0.35
    solution = fb.solve(GUIDE, [beam, fb.GuidedWave()], k, 1e-9)
    power = solution.power()[0]
    theta, weights = beam_plane_waves(beam, k, -0.75, 0.75, 3)
    overlap = weights @ solution.far_field(180 - np.degrees(theta))[1]
    assert power.left[0] == pytest.approx(2 * np.pi * k * abs(overlap) ** 2, rel=1e-8)
    assert abs(power.imbalance) < 1e-9 * power.supplied


def test_the_far_field_is_all_that_leaves():
    solution, degrees = fb.solve(DISKS, GaussianBeam(45, 20), 0.35, 1e-7), np.array([35, 45, 310, 320])
    r = np.array([[1e4], [2e4]])
    near, far = solution(xy(r * np.exp(1j * np.radians(degrees)))) * np.sqrt(r) * np.exp(-0.35j * r)
    assert abs(2 * far - near - solution.far_field(degrees)).max() < 1e-3


def test_a_beam_from_a_case_to_its_pictures(main):
    Path("beam.toml").write_text(
        (Path(__file__).parents[1] / "cases/spectra/beam.toml").read_text() + "power = true"
    )
    assert "power supplied" in main("solve", "beam.toml", "-o", "beam.h5").out
    result = fb.load("beam.h5")
    assert result.solution.waves == (GaussianBeam(70, 16, (3, 0)),)
    assert abs(result.solution([0, 2.7])[0] - (-1.12793549137166 + 1.48922634760864j)) < 1e-9
    assert "beam at 70°" in fb.plot.field(result.solution, pixels=8).axes[0].get_title()
    assert "beam" in fb.plot.geometry(DISKS, result.solution.waves).axes[0].get_legend_handles_labels()[1]


@pytest.mark.parametrize(
    ("key", "beam", "k"),
    [
        ("waist", GaussianBeam(70, 5), 1 + 0.1j),
        ("waist", GaussianBeam(70, 1e200), 1),
        ("angle_deg", GaussianBeam(180, 5), 1),
        ("focus", GaussianBeam(70, 5, (0, 1e6)), 1),
        ("focus", GaussianBeam(70, 5, (1e30, 0)), 1),
    ],
)
def test_refusals(key, beam, k):
    with pytest.raises(fb.InputError, match=f"^{key}"):
        fb.solve(DISKS, [PointSource((0, 3)), beam], k)
