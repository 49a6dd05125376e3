"""Amplitudes, material files, beams, spectra and resonances with layers. A flat film has Airy's formulas."""

import json
from pathlib import Path

import numpy as np
import pytest
from oracles import beam_plane_waves, xy
from scipy.optimize import newton

import fmmbie as fb
from fmmbie import Circle, GaussianBeam, Layer, Obstacle, Penetrable, PlaneWave, Structure

TOP, BOTTOM = 0.3, -0.1
LOSSY_FILM = f"""\
unit = "um"
period = 0.2
tolerance = 1e-4
cover_index = 1.33
polarization = "Hz"
layer = [{{ top = {TOP}, material = "m.csv" }}, {{ top = {BOTTOM}, index = 1.5 }}]
incident = [{{ angle_deg = 50 }}]
sweep.wavelength = {{ from = 1.5, to = 1.6 }}
output.efficiencies = true
"""


def film(indices, densities, k, along):
    """For exp(i(αx - γy)) from the first medium: the amplitudes r and t at the origin, and each γ."""
    across = [np.sqrt((n * k) ** 2 - along**2 + 0j) for n in indices]
    above, inside, below = (gamma / rho for gamma, rho in zip(across, densities, strict=True))
    first, second = (above - inside) / (above + inside), (inside - below) / (inside + below)
    trip = np.exp(1j * across[1] * (TOP - BOTTOM))
    echo = 1 + first * second * trip**2
    r = (first + second * trip**2) / echo * np.exp(-2j * across[0] * TOP)
    t = (1 + first) * (1 + second) * trip / echo * np.exp(1j * (across[2] * BOTTOM - across[0] * TOP))
    return r, t, across


def test_a_spectrum_of_a_dispersive_film_on_two_ranks(command, main):
    Path("m.csv").write_text("1.4,2.0,0.3\n1.7,2.6,0.0")
    Path("film.toml").write_text(LOSSY_FILM)
    command("solve", "film.toml", "-o", "r.h5", ranks=2)
    wavelength = np.linspace(1.5, 1.6, 7)
    fit, k = fb.load("r.h5").spectrum(wavelength), 2 * np.pi / wavelength
    indices = 1.33, 2 + 0.3j + (0.6 - 0.3j) * (wavelength - 1.4) / 0.3, 1.5
    along = 1.33 * k * np.cos(np.radians(50))
    r, t, across = film(indices, [n**2 for n in indices], k, along)
    passed = abs(t) ** 2 * (across[2] / across[0]).real * (1.33 / 1.5) ** 2
    exact = {"reflected_amplitude": r, "transmitted_amplitude": t, "absorbed": 1 - abs(r) ** 2 - passed}
    exact["transmitted_deg"] = 360 - np.degrees(np.arctan2(across[2].real, along))
    for name, values in exact.items():
        assert abs(fit[name].ravel() - values).max() < 1e-4
    main("plot", "r.h5", "-o", "r.png")


@pytest.mark.parametrize("side", [1, -1], ids=["from above", "from below, at the critical angle"])
def test_a_beam_on_a_film(side):
    k, indices, densities = 2.0, (1, 2.0, 1.5), (1, 3.0, 2.0)
    layers = [Layer(TOP, Penetrable(2.0, 3.0)), Layer(BOTTOM, Penetrable(1.5, 2.0))]
    beam = GaussianBeam(70 if side > 0 else 360 - np.degrees(np.arccos(1 / 1.5)), 10, (1, 0.5))
    solution = fb.solve(Structure(period=1, layers=layers), beam, k, 1e-6)

    # Seen from below, the film lies upside down, mirrored about its middle.
    own, z = indices[::side][0] * k, np.array([-3 + 2j, 8 + 0.6j, 2 - 0.4j, 14 - 5j])
    theta, weights = beam_plane_waves(beam, own, -0.6, 0.6, 4)
    r, t, across = film(indices[::side], densities[::side], k, own * np.cos(theta))
    middle, y = (TOP + BOTTOM) * (side < 0), z.imag[:, None]
    y, weights = middle + side * y, weights * np.exp(1j * across[0] * middle)
    waves = np.where(y > 0, np.exp(-1j * across[0] * y) + r * np.exp(1j * across[0] * y), 0)
    waves += np.where(y < 0, t * np.exp(-1j * across[2] * y), 0)
    exact = (waves * np.exp(1j * own * np.cos(theta) * z.real[:, None])) @ weights
    assert abs(solution(xy(z)) - exact).max() < 1e-6

    (power,) = solution.power()
    assert power.supplied == pytest.approx(own * 10 * np.sqrt(np.pi / 2) / densities[::side][0], rel=1e-2)
    assert power.radiated == pytest.approx(power.supplied, rel=1e-6)


def test_a_rod_couples_a_beam_into_a_film():
    """Each share is computed on its own, so they add up only if all are right."""
    layers = [Layer(TOP, Penetrable(2.8)), Layer(BOTTOM, Penetrable(1.5, 1.2))]
    rod = Obstacle(Circle(0.25), Penetrable(3 + 0.1j), center=(0, 0.7))
    solution = fb.solve(Structure([], {0: rod}, 1, layers=layers), GaussianBeam(250, 4), 2.0, 1e-3)
    (power,) = solution.power()
    assert min(power.left[0], power.right[0], power.absorbed) > 1e-3 * power.supplied
    assert abs(power.imbalance) < 1e-5 * power.supplied


def test_a_spectrum_across_the_substrates_wood_anomaly():
    grating = Structure(period=1, layers=Layer(0, Penetrable(1.5), amplitude=0.1))
    wave, wood = PlaneWave(80), 1.5 + np.cos(np.radians(80))
    result = fb.spectrum(grating, wave, wavelength=(1.6, 1.75), tolerance=1e-5, efficiencies=True)
    for wavelength in wood * (1 + np.array([-1e-7, 1e-4])):
        (direct,) = fb.solve(grating, wave, wavelength=wavelength, tolerance=1e-7).efficiencies()
        fit = result.spectrum([wavelength])
        live = np.isfinite(fit["reflected"][0, 0])
        assert fit["orders"][live].tolist() == direct.orders.tolist()
        for name in ("reflected", "transmitted", "reflected_amplitude", "transmitted_amplitude"):
            assert abs(fit[name][0, 0, live] - getattr(direct, name)).max() < 1e-5


def test_a_films_leaky_resonance(main):
    Path("film.toml").write_text(f"""\
period = 0.5
tolerance = 1e-3
layer = [{{ top = {TOP}, index = 9 }}, {{ top = {BOTTOM}, index = 1.2 }}]
resonances = {{ wavenumber = {{ from = 0.8, to = 0.95 }}, least_quality = 4, bloch = 0.1 }}
output.points = [[0, 0.5], [0.7, 1]]
""")
    main("solve", "film.toml", "-o", "r.json")
    (found,) = json.loads(Path("r.json").read_text())["resonances"]
    pole = newton(lambda k: 1 / film((1, 9, 1.2), (1, 1, 1), k, 0.2)[1], 0.87 - 0.06j)
    assert abs(complex(*found["wavenumber"]) / pole - 1) < found["error_estimate"] < 1e-3
    here, there = np.array(found["total"][0]) @ [1, 1j]
    assert there / here == pytest.approx(np.exp(0.14j + 0.5j * np.sqrt(pole**2 - 0.04)), rel=1e-4)
