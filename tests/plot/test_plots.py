"""What the pictures show is read back from their Matplotlib objects."""

from pathlib import Path

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.image import imread
from numpy.testing import assert_allclose

import fmmbie as fb
from fmmbie import plot

STRUCTURE = fb.Structure(fb.Circle(2), {1: fb.Obstacle(fb.Circle(1), center=(0, 0.5))})
ABOVE = {"window": (0, 4, 3, 5), "pixels": 10}
ANGLES = "[sweep]\nangle_deg = [80, 20, 50]\n[output]\nefficiencies = true\n"


@pytest.fixture(scope="module")
def solution():
    return fb.solve(STRUCTURE, [fb.PointSource((3.1, 0)), fb.PlaneWave(50)], 1.25, 1e-6)


def test_geometry_draws_each_cell_with_its_own_contents():
    removed, present = plot.geometry(STRUCTURE, fb.PlaneWave(50)).axes[0].collections[:2]
    boxes = {tuple(np.round(path.get_extents().extents, 1)) for path in present.get_paths()}
    assert {(-2, -2, 2, 2), (5.3, -0.5, 7.3, 1.5), (10.6, -2, 14.6, 2)} <= boxes
    assert (4.3, -2, 8.3, 2) not in boxes
    assert_allclose(removed.get_paths()[0].get_extents().extents, (4.28, -2, 8.28, 2), atol=0.01)


def test_the_usual_view_follows_a_far_defect():
    left, right = plot.geometry(fb.Structure(fb.Circle(0.3), {10**6: []}, 1)).axes[0].get_xlim()
    assert (left, right) == (10**6 - 2.5, 10**6 + 2.5)


@pytest.mark.parametrize("part", ["real", "Magnitude", "defect"])
def test_field_shows_the_right_values_the_right_way_up(solution, part):
    image = plot.field(solution, part, wave=1, **ABOVE).axes[0].images[0]
    corners = [[4, 3], [0, 5]]
    u = solution(corners)[1]
    row = fb.solve(fb.Structure(STRUCTURE.row), fb.PlaneWave(50), 1.25, 1e-6)(corners)
    assert image.origin == "lower"
    expected = {"real": u.real, "Magnitude": abs(u), "defect": (u - row).real}[part]
    assert_allclose(image.get_array()[[0, -1], [-1, 0]], expected, atol=1e-6)


def test_a_stored_grid_is_drawn_as_it_is(small_case):
    case = small_case("[output]\npoints = [[0, 9]]\ngrid = { from = [0, 5], to = [4, 3], count = [3, 2] }")
    result = fb.solve_case(fb.load_case(case))
    drawn = plot.field(result).axes[0].images[0].get_array()
    assert_allclose(drawn, result([[[x, y] for x in (0, 2, 4)] for y in (3, 5)])[0].real, atol=1e-7)


def test_far_field_is_polar(solution):
    axes = plot.far_field(solution, wave=1).axes[0]
    angle, radius = axes.patches[0].get_xy()[100]
    assert axes.name == "polar"
    assert radius == pytest.approx(abs(solution.far_field([np.degrees(angle)])[1, 0]))


def test_efficiencies_run_in_order_of_angle_and_add_up(small_case):
    figure = plot.efficiencies(fb.solve_case(fb.load_case(small_case(ANGLES))))
    reflected, transmitted = (axes.lines[0].get_xydata() for axes in figure.axes)
    assert reflected[:, 0].tolist() == [20, 50, 80]
    assert_allclose(reflected[:, 1] + transmitted[:, 1], 1, atol=1e-5)


def test_the_command_draws_every_kind_without_a_display(main, small_case, monkeypatch):
    monkeypatch.delenv("DISPLAY", raising=False)
    case, pictures = small_case(ANGLES), set()
    main("solve", case, "-o", "r.h5", "--plot", "usual.png")
    for kind in ("geometry", "real", "magnitude", "defect", "far-field", "efficiencies"):
        source = case if kind in ("geometry", "far-field") else "r.h5"
        main("plot", source, "--kind", kind, "--wave", 1, "--pixels", 30, "-o", f"{kind}.png")
        assert imread(f"{kind}.png").std() > 0.05
        pictures.add(Path(f"{kind}.png").read_bytes())
    assert len(pictures) == 6
    assert Path("usual.png").read_bytes() == Path("efficiencies.png").read_bytes()
    assert "wave: is 9" in main("plot", "r.h5", "--kind", "real", "--wave", 9, "-o", "p.png", status=2).err
    assert "no plane wave" in main("plot", "example1", "--kind", "efficiencies", "-o", "p.png", status=2).err
    assert "window" in main("plot", case, "--window", 1, 0, 0, 1, "-o", "p.png", status=2).err


def test_a_groove_shows_the_cover_and_a_ridge_its_own_material():
    layers = [fb.Layer(0, fb.Penetrable(2)), fb.Layer(-0.3, fb.Hard())]
    ridge = fb.Obstacle(fb.Rectangle((0.4, 0.4)), fb.Penetrable(2), (0, 0.2))
    groove = fb.Obstacle(fb.Rectangle((0.4, 0.6)), fb.Penetrable(1.33), (0, -0.3))
    structure = fb.Structure(ridge, {0: groove}, 1, fb.Penetrable(1.33), layers)
    figure = plot.geometry(structure)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1]

    def colour(x, y):
        column, row = figure.axes[0].transData.transform((x, y)).astype(int)
        return tuple(pixels[row, column])

    assert colour(0, 0.6) == colour(0, -0.1) == colour(0, -0.5) == colour(0, 0.2)
    assert colour(1, 0.2) == colour(1.3, -0.1)
    assert len({colour(0, 0.6), colour(1, 0.2), colour(-1, -0.5)}) == 3
