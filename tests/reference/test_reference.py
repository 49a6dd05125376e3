"""The baseline, against stored answers, identities and the fast solver."""

import ast
import json
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.special import gamma

import fmmbie
from fmmbie import (
    Circle,
    Drop,
    Ellipse,
    GuidedWave,
    Hard,
    InputError,
    Kite,
    Obstacle,
    PlaneWave,
    PointSource,
    Polygon,
    Rectangle,
    Star,
    Structure,
    reference,
)
from fmmbie.cases.case import load_case
from fmmbie.reference import PAPER, Parameters
from fmmbie.reference.floquet import ifb_rule
from fmmbie.reference.layers import joined, neumann_to_dirichlet
from fmmbie.reference.mesh import discretise
from fmmbie.reference.waves import incident

CASES = Path(__file__).parents[1] / "cases" / "paper"
COARSE = Parameters(H=np.pi, M=48, N=160, N_p=48, n=8)
DISKS = Structure(Circle(1.5), {0: Ellipse((1.5, 1.0))})


def errors(name, parameters, solve=reference.solve):
    """The error at each point of a stored case, relative to the size of each wave's field."""
    path = CASES / f"{name}.toml"
    case, points = load_case(path), tomllib.loads(path.read_text())["output"]["points"]
    want = np.array(json.loads(path.with_suffix(".json").read_text())["total"]) @ [1, 1j]
    got = solve(case.structure, case.waves, case.wavenumber, parameters)(points)
    assert got.shape == want.shape
    return (np.abs(got - want) / np.abs(want).max(axis=1, keepdims=True)).max(axis=0)


def test_example_1_at_the_papers_parameters():
    # The first 16 points lie on the artificial curve, where the paper measures its error.
    assert errors("example1-k1.5", PAPER[1, 1.5])[:16].max() < 1e-9


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("example2-k1.25", Parameters(H=4.0, M=300, N=400, N_p=120, n=28)),
        ("example3-k1.5", Parameters(H=4.0, M=300, N=400, N_p=120, n=24, curve=(2.6, 2.5))),
    ],
)
def test_stored_answers(name, parameters):
    # The last point is ten cells away, which needs three times the IFB nodes.
    assert errors(name, parameters)[:-1].max() < 1e-8


def test_sources_in_any_cell_and_points_ten_cells_away():
    assert errors("background-green", Parameters(H=5.0, M=120, N=400, N_p=16, n=96)).max() < 1e-8


def test_quasi_periodic_problem():
    parameters = Parameters(H=4.0, M=400, N=500, N_p=16, n=2)
    assert errors("quasi-periodic", parameters, reference.solve_quasi_periodic).max() < 1e-9


@pytest.mark.parametrize("k", [1.25, 1.5, 2.0, 1.8])
def test_convergence_in_n_is_exponential(k):
    def field(n):
        return reference.solve(DISKS, [PointSource((0.3, 1.6))], k, replace(COARSE, n=n))([[2.0, 1.0]])

    limit = field(48)
    coarse, middle, fine = (np.abs(field(n) / limit - 1).max() for n in (8, 16, 32))
    assert middle < coarse / 30
    assert fine < max(middle**1.5, 1e-12)
    assert fine < 1e-8


@pytest.mark.parametrize("k", [0.3, 1.25, 1.5, 2.0, 1.8])
def test_ifb_rule_integrates_square_roots_at_both_branch_points(k):
    alphas, weights = ifb_rule(k, 2 * np.pi, 40)
    assert len(alphas) == 40
    # The mean of √|sin| over a period is a Beta integral.
    mean = sum(weights @ np.abs(np.sin(np.pi * (alphas - branch))) ** 0.5 for branch in (k, -k)) / 2
    assert mean == pytest.approx(gamma(3 / 4) / gamma(5 / 4) / np.sqrt(np.pi), abs=1e-9)


def ntd_error(shape, count):
    """How well the NtD map reproduces a field whose source is outside."""
    mesh = discretise(Obstacle(shape, center=(0.3, -0.2), rotation_deg=25), count)
    value, flux = incident(1.3, [PointSource((3.0, 2.0))], *joined([mesh]))
    return np.abs(neumann_to_dirichlet(1.3, [mesh]) @ flux - value).max()


# On the rectangle, the nodes next to a corner lie only a few rounding errors apart.
@pytest.mark.parametrize(
    ("shape", "count"), [(Star(1.5, 0.2, 3), 101), (Drop((3.0, 3.0)), 300), (Rectangle((2.0, 0.2)), 1500)]
)
def test_ntd_map(shape, count):
    assert ntd_error(shape, count) < 1e-9


def test_grading_gives_sixth_order_at_sharp_corners():
    shape = Polygon(((-1, -1), (0, -1), (2, -1), (0, 1.5)))
    coarse, fine = ntd_error(shape, 600), ntd_error(shape, 1200)
    assert np.log2(coarse / fine) > 5.5
    assert fine < 1e-9


def test_a_defect_equal_to_the_background_changes_nothing():
    row, waves = Obstacle(Kite(0.8), center=(0.2, 0.1)), [PointSource((1.5, 0.3)), PlaneWave(250)]
    parameters = Parameters(H=np.pi, M=96, N=320, N_p=80, n=24)
    points = [[1.0, 1.5], [2.5, 0.0], [np.pi, 1.0], [-5.0, -1.7], [0.0, 5.0], [1.0, -4.0]]
    plain, same = (
        reference.solve(Structure(row, defects), waves, 1.25, parameters)(points)
        for defects in ({}, {0: row})
    )
    assert np.abs(same - plain).max() < 1e-8


def test_agrees_with_the_fast_solver():
    row = Obstacle(Star(0.22, 0.15, 3), center=(0.02, -0.01), rotation_deg=20)
    structure = Structure(row, {0: Obstacle(Rectangle((0.4, 0.25)), rotation_deg=35)}, period=1.0)
    waves = [PointSource((0.0, 0.29)), PointSource((-0.9, -0.42)), PlaneWave(70), PlaneWave(230)]
    points = np.array([[0.33, 0.0], [0.0, -0.39], [0.5, 0.1], [-1.4, 0.2], [0.3, 1.2], [-0.6, -0.9]])
    parameters = Parameters(H=0.65, M=320, N=360, N_p=120, n=30, curve=(0.38, 0.39))
    dense = reference.solve(structure, waves, 8.0, parameters)(points)
    fast = fmmbie.solve(structure, waves, 8.0, 1e-10)(points)
    assert np.abs(dense - fast).max() < 1e-9


@pytest.mark.parametrize(
    ("key", "change"),
    [
        ("row", {"structure": Structure()}),
        ("row", {"structure": Structure([Circle(0.5), Obstacle(Circle(0.5), center=(0, 1.5))])}),
        ("row", {"structure": Structure(Obstacle(Circle(1.0), Hard()))}),
        ("row", {"structure": Structure(Ellipse((1.0, 4.0)))}),
        ("defects", {"structure": Structure(Circle(1.0), {1: Circle(0.5)})}),
        ("defects", {"structure": Structure(Circle(1.0), {0: []})}),
        ("defects", {"structure": Structure(Circle(1.0), {0: Obstacle(Circle(1.0), Hard())})}),
        ("curve", {"structure": Structure(Circle(1.0), {0: Circle(2.6)})}),
        ("curve", {"parameters": replace(COARSE, curve=(3.2, 2.5))}),
        ("wavenumber", {"wavenumber": 1 + 0.1j}),
        ("N", {"wavenumber": 30.3}),
        ("source", {"waves": [PointSource((0.0, 4.0))]}),
        ("source", {"waves": [PointSource((6.0, 1.2))]}),
        ("waves", {"waves": [PointSource((0.0, 2.0), dipole=(1, 0))]}),
        ("waves", {"waves": [GuidedWave()]}),
        ("waves", {"waves": []}),
        ("angle_deg", {"waves": [PlaneWave(180)]}),
    ],
)
def test_refuses_what_the_paper_does_not_cover(key, change):
    problem = {"structure": DISKS, "waves": [PlaneWave(30)], "wavenumber": 1.25, "parameters": COARSE}
    with pytest.raises(InputError) as refusal:
        reference.solve(**problem | change)
    assert refusal.value.key == key


@pytest.mark.parametrize(("key", "value"), [("n", 7), ("M", 3), ("N_p", 30.5), ("H", 0), ("curve", (1, -1))])
def test_refuses_bad_parameters(key, value):
    with pytest.raises(InputError, match=f"^{key}:"):
        replace(COARSE, **{key: value})


def test_a_point_source_is_not_quasi_periodic():
    with pytest.raises(InputError, match="plane wave"):
        reference.solve_quasi_periodic(DISKS, [PointSource((0.0, 2.0))], 1.25, COARSE)


def test_the_two_solvers_share_no_numerics():
    shared = {"errors", "geometry.shapes", "numerics.arrays", "problem.incident", "problem.structure"}
    package = Path(fmmbie.__file__).parent
    for path in package.rglob("*.py"):
        names = set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                bare = node.module == "fmmbie"
                names |= {f"fmmbie.{alias.name}" for alias in node.names} if bare else {node.module}
        modules = {name.removeprefix("fmmbie.") for name in names if name.startswith("fmmbie.")}
        baseline = {name for name in modules if name.startswith("reference")}
        if path.parent.name == "reference":
            assert modules - baseline <= shared, path
        else:
            assert not baseline, path
