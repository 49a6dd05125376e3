import subprocess
import sys

import numpy as np
import pytest
from oracles import CONDITIONS, L, named, relative

from fmmbie import BackgroundGreen, Circle, Drop, Obstacle, Structure

PLACES = np.array([[2.4, 0.7], [-20, 3.5], [1000 * L + 3, -1], [5, 14]])


@pytest.mark.parametrize("condition", CONDITIONS, ids=named)
def test_g_is_reciprocal_and_so_are_its_gradients(condition):
    green = BackgroundGreen(Structure(Obstacle(Drop((3, 3)), condition, rotation_deg=30)), 1.25, 1e-11)
    places = np.vstack([PLACES, *[[L, 0.2]] * bool(condition.refraction)])
    x, y = places[:, None], places
    values = green(x, y)
    assert np.isnan(values).tolist() == np.eye(len(places), dtype=bool).tolist()
    assert np.nanmax(abs(values - values.T)) < 1e-12
    assert relative(green.gradient_y(x, y), green.gradient_x(x, y).swapaxes(0, 1)) < 1e-11


def test_gradients_are_differences_and_defects_are_ignored():
    green = BackgroundGreen(Structure(Circle(2), {0: []}), 1.25, 1e-12)
    x, y, steps = PLACES[1], PLACES[0], 1e-4 * np.eye(2)
    assert relative(green.gradient_x(x, y), (green(x + steps, y) - green(x - steps, y)) / 2e-4) < 1e-7
    assert relative(green.gradient_y(x, y), (green(x, y + steps) - green(x, y - steps)) / 2e-4) < 1e-7
    assert abs(green([0, 2], y)) < 1e-13


def test_each_communicator_solves_its_own_problem(mpirun, tmp_path):
    program = """
import numpy as np
from mpi4py import MPI
from fmmbie import *
world = MPI.COMM_WORLD
half = world.Split(world.rank % 2)
problem = Structure(Circle(2), {0: []}), PointSource((1, 0)), 1.25 + world.rank % 2
shared, alone = solve(*problem, comm=half), solve(*problem, comm=MPI.COMM_SELF)
points = np.column_stack([np.linspace(-20, 20, 9), np.full(9, 3)])
assert (shared.report.ranks, alone.report.ranks) == (half.size, 1)
assert abs(shared(points) - alone(points)).max() < 1e-11
"""
    (tmp_path / "program.py").write_text(program)
    done = subprocess.run(
        [*mpirun(3), sys.executable, "-m", "mpi4py", tmp_path / "program.py"],
        capture_output=True,
        timeout=200,
    )
    assert done.returncode == 0, done.stderr
