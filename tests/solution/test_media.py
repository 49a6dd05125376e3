"""Covers, dispersive materials and the orders' amplitudes, from the solver to the files."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from oracles import disk_series, xy

import fmmbie as fb
from fmmbie import Circle, Ellipse, Obstacle, Penetrable, PlaneWave, Structure

WIRES = """\
unit = "nm"
period = 600
cover_index = 1.33
polarization = "Hz"
tolerance = 1e-7
obstacle = [{ shape = "circle", radius = 80, boundary = "penetrable", material = "metal.csv" }]
incident = [{ angle_deg = 65 }]
sweep.wavelength = [633, 700]
output = { efficiencies = true, points = [[0, 500]] }
"""


@pytest.mark.parametrize("cover", [Penetrable(1.33, 2.0), Penetrable(1.5 + 0.2j, 2 + 0.6j)], ids=str)
def test_a_disk_in_a_cover(cover):
    """In the second cover, the disk is clearer than what is round it."""
    disk = Structure(defects={0: Obstacle(Circle(1.0), Penetrable(2.0, 3.0))}, cover=cover)
    solution, z = fb.solve(disk, PlaneWave(0), frequency=100, speed=340), np.array([0.3j, 1.5, -2 - 1j])
    k = cover.index * 2 * np.pi * 100 / 340
    contrast = Penetrable(1)
    contrast.__dict__.update(index=2 / cover.index, density=3 / cover.density)
    exact = disk_series(contrast, 1.0, k, z)[0]
    assert abs(solution(xy(z)) - exact).max() < 1e-10
    again = fb.Solution.from_state(solution.state())
    assert (again.structure, again.wavenumber) == (disk, solution.wavenumber)
    assert abs(again(xy(z)) - exact).max() < 1e-10


@pytest.mark.parametrize("angle", [65.0, 250.0])
def test_the_orders_add_up_to_the_field(angle):
    """Far from the row, where the evanescent orders have gone."""
    rod = Obstacle(Ellipse((0.3, 0.2)), Penetrable(2 + 0.1j), (0.1, 0.7), 25)
    solution = fb.solve(Structure(rod, period=1), PlaneWave(angle), 9.0)
    (orders,), side = solution.efficiencies(), np.sign(np.sin(np.radians(angle)))
    assert len(orders.orders) >= 2

    def waves(degrees, z):
        return np.exp(9j * (z[:, None] * np.exp(-1j * np.radians(degrees))).real)

    z = np.array([0.2, -3.4, 7.1]) + 12j * side
    before = waves(orders.reflected_deg, z) @ orders.reflected_amplitude + waves([-angle], z)[:, 0]
    assert abs(solution(xy(z)) - before).max() < 1e-10
    assert (
        abs(solution(xy(-z)) - waves(orders.transmitted_deg, -z) @ orders.transmitted_amplitude).max() < 1e-10
    )

    # What is absorbed is k² Im(n²) ∫ |u|² over the rod, of the k sin θ that falls on a period.
    radius, weight = np.polynomial.legendre.leggauss(16)
    radius, t = (radius[:, None] + 1) / 2, np.arange(32) * np.pi / 16
    inside = 0.1 + 0.7j + rod.turn * radius * (0.3 * np.cos(t) + 0.2j * np.sin(t))
    integral = 0.06 * np.pi * (weight[:, None] * radius * abs(solution(xy(inside))) ** 2).sum() / 32
    assert orders.absorbed == pytest.approx(9 * 0.4 * integral / abs(np.sin(np.radians(angle))), abs=1e-9)


def test_a_sweep_over_wavelength_on_two_ranks(command):
    Path("metal.csv").write_text("wl,n,k\n0.6,0.2,3.0\n0.8,0.1,5.0\n")
    Path("wires.toml").write_text(WIRES)
    done = command("solve", "wires.toml", "--json", "-o", "r.h5", "-o", "r.csv", ranks=2)
    steps = json.loads(done.stdout)["sweep"]
    assert [step["wavelength"] for step in steps] == [633, 700]

    # The same in units of the period, relative to the water, with the index interpolated by hand.
    n = (0.15 + 4j) / 1.33
    plain = Structure(Obstacle(Circle(80 / 600), Penetrable(n, n**2)), period=1)
    (orders,) = fb.solve(plain, PlaneWave(65), 1.33 * 2 * np.pi * 600 / 700, 1e-8).efficiencies()
    (found,) = steps[1]["efficiencies"]
    assert abs(np.array(found["reflected_amplitude"]) @ [1, 1j] - orders.reflected_amplitude).max() < 1e-7
    assert found["absorbed"] == pytest.approx(orders.absorbed, abs=1e-7)
    assert found["transmitted_deg"] == pytest.approx(orders.transmitted_deg)

    *_, last = csv.DictReader(Path("r.efficiencies.csv").read_text().splitlines())
    assert (last["wavelength"], float(last["absorbed"])) == ("700.0", found["absorbed"])
    result = fb.load("r.h5")
    assert result.files == {"metal.csv": Path("metal.csv").read_text()}
    assert result.at(1)([0, 500])[0] == pytest.approx(complex(*steps[1]["total"][0][0]), abs=1e-12)
    assert fb.plot.efficiencies(result).axes[1].get_xlabel() == "wavelength (nm)"
    assert "wavelength = 700 nm" in fb.plot.field(result.at(1), pixels=8).axes[0].get_title()


def test_a_polarized_material_needs_a_cover_to_match(tmp_path):
    (tmp_path / "glass.csv").write_text("0.4,1.5\n0.8,1.5")
    rod = Obstacle(Circle(0.1), fb.load_material(tmp_path / "glass.csv", "um", polarization="Hz"))
    with pytest.raises(fb.InputError, match="cover_density"):
        fb.solve(Structure(rod, period=1, cover=Penetrable(1.33)), PlaneWave(90), wavelength=0.5)
