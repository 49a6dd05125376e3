"""A damped plane wave with a defect far upstream, where it is huge."""

import numpy as np
import pytest
from oracles import CONDITIONS, L, misfit, named

from fmmbie import (
    AccuracyWarning,
    Circle,
    Impedance,
    Obstacle,
    PlaneWave,
    PointSource,
    Structure,
    load,
    save,
    solve,
)

K = 1.25 + 0.1j
POINTS = np.array([[3.1, 0.5], [-7, 9], [20, -8], [1, 2.2]])


@pytest.mark.parametrize("material", CONDITIONS, ids=named)
def test_the_field_downstream_is_that_of_the_defect_moved_to_the_origin(material):
    """There no shift is needed, and the tolerance is relative to the far smaller field at the points."""
    row, cell = Obstacle(Circle(2), material), -12
    waves = [PlaneWave(20), PlaneWave(65), PlaneWave(130)]
    got = solve(Structure(row, {cell: Circle(1)}), waves, K, 1e-11)(POINTS)
    plain = solve(Structure(row), waves, K, 1e-12)(POINTS)
    assert abs(got - plain)[0].max() > 1e-6  # the defect is felt
    moved = solve(Structure(row, {0: Circle(1)}), waves, K, 1e-12)(POINTS - [cell * L, 0])
    phases = np.exp(1j * K * L * cell * np.cos(np.radians([20, 65, 130])))[:, None]
    assert (abs(got - phases * moved) < 1e-11 + 1e-12 * abs(phases)).all()


def test_forty_e_foldings_upstream_cost_no_digit(tmp_path):
    """The defects' own fields die faster than the wave, so the points see the row without them."""
    waves, row = [PlaneWave(60), PointSource((3, 0.5)), PlaneWave(125), PointSource((0, 15))], Circle(2)
    grid = np.stack(np.meshgrid(np.linspace(-3, 3, 12), [9, 9.5, 10, 11]), axis=-1).reshape(-1, 2)
    points = np.vstack([POINTS, grid])
    solution = solve(Structure(row, {-130: Circle(1), -129: [], 140: Circle(1.5)}), waves, K, 1e-11)
    want = solve(Structure(row), waves, K, 1e-12)
    assert misfit(solution(points), want(points), waves) < 1e-11
    assert abs(solution.gradient(points) - want.gradient(points)).max() < 1e-10
    save(tmp_path / "r.h5", solution)
    assert misfit(load(tmp_path / "r.h5")(points), want(points), waves) < 1e-11

    on_defect, above = solution([[-130 * L + np.cos(1), np.sin(1)], [-130 * L, 3]])[0]
    assert abs(on_defect) < 1e-11 * abs(above)


def test_where_a_slow_surface_wave_may_lie_in_the_way_the_contour_stays_and_the_loss_is_owned():
    row = Obstacle(Circle(2), Impedance(-2j))
    with pytest.warns(AccuracyWarning, match="damped plane wave"):
        solve(Structure(row, {-130: []}), PlaneWave(60), K, 1e-8)(POINTS)
