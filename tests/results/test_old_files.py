"""Files that earlier releases wrote, against fresh solves of their cases."""

import shutil
from dataclasses import replace
from functools import cache
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import misfit, relative, xy

import fmmbie as fb
from fmmbie.solution.stored import FORMAT_VERSION

FIXTURES = Path(__file__).parents[1] / "fixtures"
FILES = sorted(FIXTURES.glob("format-*/*.h5"))


def new_points(structure):
    """In and between the obstacles, far along the row, above and below it, and close to each outline."""
    z = structure.period * np.array([0.47 + 0.1j, -1.02, 0.3 + 2.6j, 2.2 - 1.9j, 40.4 + 0.05j])
    for cell in (-1, 0, 1):
        for obstacle in structure.contents(cell):
            outline, centre = obstacle.outline(4), complex(*obstacle.center)
            z = np.append(z, cell * structure.period + centre + np.outer([0.99, 1.001], outline - centre))
    return xy(z)


@cache
def fresh(name):
    case = fb.load_case(FIXTURES / f"{name}.toml")
    return case, fb.solve_case(replace(case, tolerance=case.tolerance / 100))


def assert_agree(old, new, tolerance):
    points = new_points(new.structure)
    assert old.structure == new.structure
    assert old.waves == new.waves
    assert misfit(old(points), new(points), new.waves) < tolerance
    assert relative(old.gradient(points[:5]), new.gradient(points[:5])) < tolerance
    if not np.imag(new.wavenumber):
        assert relative(old.far_field([70, 200]), new.far_field([70, 200])) < tolerance


def test_every_format_has_files():
    assert {path.parent.name for path in FILES} == {f"format-{n + 1}" for n in range(FORMAT_VERSION)}


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_an_old_result_opens_whole_and_evaluates_at_new_points(path, tmp_path):
    (case, want), old = fresh(path.stem), fb.load(path)
    assert old.outputs.keys() <= want.outputs.keys()
    fb.save(tmp_path / "again.h5", old)
    again = fb.load(tmp_path / "again.h5")
    assert (again.case, again.report) == (old.case, old.report)
    for step in range(want.steps or 1):
        assert_agree(old.at(step).solution, want.at(step).solution, case.tolerance)
        assert_array_equal(again.at(step)([1.7, 2.9]), old.at(step)([1.7, 2.9]))
    if case.output.power:
        for got, power in zip(old.solution.power(), want.solution.power(), strict=True):
            if power:
                fates = [[p.supplied, p.radiated, *p.left, *p.right] for p in (got, power)]
                assert_allclose(*fates, atol=case.tolerance)


@pytest.mark.parametrize("ranks", [None, 2])
def test_a_sweeps_old_checkpoint_keeps_its_steps_and_says_what_it_drops(command, tmp_path, ranks):
    folder = shutil.copytree(FIXTURES / "format-1/sweep-checkpoint", tmp_path / "saved")
    finished = {path: path.read_bytes() for path in folder.glob("step-*.npz")}
    done = command("solve", FIXTURES / "sweep.toml", "--checkpoint", folder, "-o", "r.h5", "-q", ranks=ranks)
    assert done.stderr.count("intermediate work of another version") == 1
    assert len(finished) == 2
    assert {path: path.read_bytes() for path in finished} == finished
    (case, want), resumed = fresh("sweep"), fb.load("r.h5")
    for step in range(3):
        assert_agree(resumed.at(step).solution, want.at(step).solution, case.tolerance)


def test_the_documented_names_give_the_field_without_the_solver(tmp_path):
    """Green's representation, summed from what docs/stored-solutions.md describes."""
    from numpy.polynomial import chebyshev, legendre
    from scipy.special import hankel1

    k, target = 1.3, 4 + 3j
    rod = fb.Obstacle(fb.Rectangle((2, 1)), fb.Penetrable(1.5, 2))
    solution = fb.solve(fb.Structure([], {0: rod}), fb.PlaneWave(0), k, 1e-9)
    fb.save(tmp_path / "r.h5", solution)
    with h5py.File(tmp_path / "r.h5", locking=False) as file:
        panels = {name: array[:] for name, array in file["solutions/0/panels"].items()}
        traces = file["solutions/0/densities/0"][:, 0, 0].reshape(-1, 2)
    field, first = np.exp(1j * k * target.real), 0
    for order, start, series in zip(panels["order"], panels["start"], panels["chebyshev"], strict=True):
        t, weights = legendre.leggauss(order)
        gap = target - start[0] - chebyshev.chebval(t, series)
        velocity = chebyshev.chebval(t, chebyshev.chebder(series))
        (value, flux), first = traces[first : first + order].T, first + order
        double = k * hankel1(1, k * abs(gap)) * (gap * np.conj(-1j * velocity)).real / abs(gap)
        field += 0.25j * weights @ (double * value - hankel1(0, k * abs(gap)) * flux * abs(velocity))
    assert abs(field - solution(xy(np.array([target])))[0]) < 1e-9
