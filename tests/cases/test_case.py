"""The case reader alone. Faults of physics, which the solver finds, are in test_cli.py."""

import math
import pickle
import re
from pathlib import Path

import numpy as np
import pytest

import fmmbie as fb

CASES = Path(__file__).parents[1] / "cases"
K = "wavenumber = 1\n"
DISK = K + '[[obstacle]]\nshape = "circle"\nradius = 2\n'
ROD = DISK + 'boundary = "penetrable"\nindex = [2, 0.5]\n'
REFUSED = [
    ("wavenumbr = 1", 'wavenumbr: is not a key here; did you mean "wavenumber"?'),
    ("period = 1", "wavenumber: is missing"),
    ("wavenumber = true", "wavenumber: expected a number"),
    ("wavenumber = nan", "wavenumber: is nan; give a finite number"),
    ("wavenumber = [1, inf]", "wavenumber: is inf"),
    ("wavenumber = [1, 2, 3]", "wavenumber: has 3 entries"),
    ('wavenumber = "1,5"', "write decimals with a point"),
    ('wavenumber = "1/0"', "has no finite value"),
    ('wavenumber = "9**9**9**9"', "has no finite value"),
    ("wavenumber = 2*pi", "is not valid TOML"),
    ("wavenumber = " + "[" * 9999, "too deep"),
    (K + "WaveNumber = 2", "given twice"),
    (K + "period = -1", "period: is -1; give a number above zero"),
    (K + "ifb_nodes = 2.5", "ifb_nodes: is 2.5; give a whole number"),
    (DISK + "tolerance = 1e-8", "obstacle[0].tolerance: belongs to the whole case; move it"),
    (DISK + "centre = [0, 1]", 'obstacle[0].centre: is not a key here; did you mean "center"?'),
    (DISK + "center = [0, 1, 2]", "obstacle[0].center: expected two numbers"),
    (DISK + "index = 2", 'obstacle[0].index: needs boundary = "penetrable"'),
    (DISK.replace("circle", "cirle"), 'did you mean "circle"?'),
    (DISK.replace("shape", "shap"), 'obstacle[0].shap: is not a key here; did you mean "shape"?'),
    (DISK.replace("= 2", "= -2"), "obstacle[0].radius: is -2"),
    (DISK.replace("radius = 2", ""), "obstacle[0].radius: is missing"),
    (ROD + 'density = 2\npolarization = "Hz"', "keep one of the two"),
    (K + "[[defect]]\ncell = 3\n[[defect]]\ncell = 3.0", "defect[1].cell: cell 3 is listed twice"),
    (
        K + '[[defect]]\ncell = 0\n[[defect.obstacle]]\nshape = "kite"\nscale = 0',
        "defect[0].obstacle[0].scale",
    ),
    (K + "[[incident]]\nsource = [0, 0]\nangle_deg = 3", "incident[0]: give exactly one of"),
    (K + "[[incident]]\nangle = 3", 'did you mean "angle_deg"?'),
    (K + '[[incident]]\nmode = 0\ndirection = "up"', "incident[0].direction"),
    (K + "[output]\npoints = [[1, 2], [3]]", "output.points: has rows of different lengths"),
    (K + '[output]\npoints = "absent.csv"', "absent.csv: cannot be read (no such file"),
    (K + '[output]\ngradient = "false"', "output.gradient: is 'false'; write true or false"),
    (K + "[output]\ngrid = { from = [0, 0], to = [1, 1], count = [1e5, 1e5] }", "ask for at most"),
    (
        K + "[sweep]\nangle_deg = { from = 1, to = 9, count = 1e5 }\n[output.line]\ncount = 1e8",
        "this machine has",
    ),
    (K + "[sweep]\nwavenumber = []", "sweep: has no values"),
    (K + "[sweep]\nwavenumber = { from = 1, to = 2, step = 0.1 }", "sweep.wavenumber.step: is not a key"),
]


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "case.toml").write_bytes(text.encode(encoding))
        return fb.load_case(tmp_path / "case.toml")

    return load


@pytest.mark.parametrize(("text", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_bad_input_names_the_file_the_key_and_the_remedy(load, text, message):
    with pytest.raises(fb.InputError, match=r"^\S*case\.toml: .*" + re.escape(message)) as caught:
        load(text)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)  # as it travels between ranks


def test_a_file_past_the_limit_is_refused_unread():
    with pytest.raises(fb.InputError, match="over the limit of 16 MB"):
        fb.load_case("/dev/zero")


def test_an_expression_is_never_run(load, tmp_path):
    with pytest.raises(fb.InputError, match="cannot read"):
        load(f"wavenumber = \"open('{tmp_path}/ran', 'w').write('1')\"")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2*pi", math.tau),
        ("2 * PI / 4^2", math.pi / 8),
        ("sqrt(2)", 2**0.5),
        ("1 + 0.1j", 1 + 0.1j),
        ("-2^2", -4),
    ],
)
def test_arithmetic(load, text, value):
    assert load(f'wavenumber = "{text}"').wavenumber == value


def test_example_1_is_what_python_would_build():
    case = fb.load_case(CASES / "paper/example1-k1.25.toml")
    assert case.structure == fb.Structure(fb.Circle(2), {0: fb.Drop((3.6, 3.6))})
    assert (case.waves, case.wavenumber, case.tolerance) == ((fb.PointSource((2.2, 0)),), 1.25, 1e-12)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_ordinary_spellings(load, encoding):
    text = '# 30°\nWavenumber = 1\n[Obstacle]\nSHAPE = "Circle"\nradius = 2\nboundary = "Dirichlet"\n'
    case = load(text.replace("\n", "\r\n"), encoding)
    assert case.structure == fb.Structure(fb.Circle(2.0))
    assert case.output.points.shape == (0, 2)


def test_polarization_sets_the_density(load):
    def density(text):
        return load(text).structure.row[0].boundary.density

    assert density(ROD) == density(ROD + 'polarization = "Ez"') == 1
    assert density(ROD + 'polarization = "Hz"') == density('polarization = "HZ"\n' + ROD) == (2 + 0.5j) ** 2
    assert density('polarization = "Hz"\n' + ROD + "density = 3") == 3


def test_waves_and_sweeps(load):
    case = load(
        "ifb_nodes = 32\n[[incident]]\nmode = 1\ndirection = 'Left'\n"
        "[sweep]\nwavenumber = { from = 1, to = 2, count = 3 }\nangle_deg = [10, 20]"
    )
    assert case.waves == (fb.GuidedWave(1, "left"), fb.PlaneWave(10), fb.PlaneWave(20))
    assert (case.sweep, case.ifb_nodes) == ((1, 1.5, 2), 32)


def test_points_come_listed_then_along_the_line_then_on_the_grid(load, tmp_path):
    (tmp_path / "p.csv").write_text("7,8\n")
    case = load(
        K + '[output]\ngrid = { from = [0, 5], to = [2, 6], count = [3, 2] }\npoints = "p.csv"\n'
        "line = { from = [0, 0], to = [1, -1], count = 2 }"
    )
    grid = [[x, y] for y in (5, 6) for x in (0, 1, 2)]
    assert case.output.points.tolist() == [[7, 8], [0, 0], [1, -1], *grid]
    assert (case.output.grid_shape, case.files) == ((2, 3), {"p.csv": "7,8\n"})


@pytest.mark.parametrize("marks", ["in the file", "in the case"])
def test_a_curve_is_splined_between_its_corners(load, tmp_path, marks):
    angles = np.linspace(0, np.pi, 41)
    rows = [[np.cos(t), np.sin(t), marks == "in the file" and t in (0, np.pi)] for t in [*angles, 0]]
    np.savetxt(tmp_path / "half.csv", rows, fmt="%.17g", delimiter=",")
    listed = "corners = [0, 40]" * (marks == "in the case")
    shape = load(K + f'[[obstacle]]\nshape = "curve"\npoints = "half.csv"\n{listed}').structure.row[0].shape
    z = shape.outline(1000)
    assert sum(shape.corners) == 2
    assert np.minimum(abs(abs(z) - 1), abs(z.imag)).max() < 1e-7
