"""What version 0.1.0 (commit 98e3032) offers to programs and scripts. More may be added, and nothing changed.

This file uses public names alone, so it also passes against that commit.
"""

import csv
import inspect
import json
import math
import subprocess
import sys
from dataclasses import replace
from functools import reduce
from pathlib import Path

import h5py
import numpy as np
import pytest
from matplotlib.figure import Figure

import fmmbie as fb
from fmmbie import reference
from fmmbie.cli.arguments import parse

FRESH = object()  # a default that is made anew for each call

# Each lambda stands for a signature.
FUNCTIONS = {
    "Circle": lambda radius: ...,
    "Ellipse": lambda semi_axes: ...,
    "Rectangle": lambda size: ...,
    "Polygon": lambda vertices: ...,
    "Drop": lambda size: ...,
    "Star": lambda radius, amplitude, arms: ...,
    "Kite": lambda scale=1.0: ...,
    "Curve": lambda series, kinks: ...,
    "Curve.from_function": lambda function, corners=(): ...,
    "Curve.from_points": lambda points, corners=(): ...,
    "Soft": lambda: ...,
    "Hard": lambda: ...,
    "Impedance": lambda impedance: ...,
    "Penetrable": lambda index, density=1.0: ...,
    "Obstacle": lambda shape, boundary=FRESH, center=(0, 0), rotation_deg=0: ...,
    "Structure": lambda row=(), defects=None, period=math.tau: ...,
    "PlaneWave": lambda angle_deg: ...,
    "PointSource": lambda position, dipole=None: ...,
    "GuidedWave": lambda mode=0, direction="right": ...,
    "solve": lambda structure, waves, wavenumber, tolerance=1e-10, *, comm=None, krylov="auto",
        ifb_nodes=None, checkpoint=None, progress=None, petsc_options=(): ...,
    "BackgroundGreen": lambda structure, wavenumber, tolerance=1e-10, *, comm=None, krylov="auto": ...,
    "guided_modes": lambda structure, wavenumber, tolerance=1e-10, *, comm=None: ...,
    "Case": lambda structure, waves, wavenumber, tolerance=1e-10, ifb_nodes=None, sweep=(), output=FRESH,
        path="case", text="", files=FRESH: ...,
    "load_case": lambda path: ...,
    "solve_case": lambda case, *, comm=None, krylov="auto", checkpoint=None, progress=None,
        petsc_options=(): ...,
    "save": lambda path, result, comm=None: ...,
    "load": lambda path, comm=None: ...,
    "InputError": lambda key, problem: ...,
    "plot.geometry": lambda structure, waves=(), *, window=None: ...,
    "plot.field": lambda solution, part="real", *, wave=0, window=None, pixels=None, comm=None: ...,
    "plot.far_field": lambda solution, *, wave=0: ...,
    "plot.efficiencies": lambda result, *, wave=None: ...,
    "plot.modes": lambda structure, found, *, window=None, pixels=None: ...,
    "plot.dispersion": lambda wavenumbers, found, period: ...,
    "reference.solve": lambda structure, waves, wavenumber, parameters: ...,
    "reference.solve_quasi_periodic": lambda structure, waves, wavenumber, parameters: ...,
    "reference.Parameters": lambda H, M, N, N_p, n, curve=(2.5, 2.5): ...,
}  # fmt: skip
OTHER_NAMES = "AccuracyWarning SingularError Solution Result plot reference.PAPER reference.STARS_K30"

REPORT = "version ranks krylov unknowns ifb_nodes gmres_iterations error_estimate seconds profile"
POWER = "supplied radiated absorbed left right"
ATTRIBUTES = {
    "solution": "structure waves wavenumber tolerance report",
    "report": REPORT,
    "values": "total gradient error_estimate",
    "efficiencies": "orders reflected transmitted",
    "power": f"{POWER} imbalance",
    "mode": "bloch group_velocity",
    "case": "structure waves wavenumber wavenumbers tolerance ifb_nodes sweep output path text files",
    "output": "points grid_shape gradient far_field_deg efficiencies power solution",
    "result": "outputs report case files steps solution",
    "structure": "row defects period",
    "obstacle": "shape boundary center rotation_deg",
    "shape": "radius corners",
    "parameters": "H M N N_p n curve",
    "error": "key problem",
}
METHODS = {
    "solution.__call__": lambda points: ...,
    "solution.gradient": lambda points: ...,
    "solution.evaluate": lambda points, gradient=False: ...,
    "solution.far_field": lambda degrees: ...,
    "solution.efficiencies": lambda: ...,
    "solution.power": lambda: ...,
    "solution.state": lambda: ...,
    "solution.from_state": lambda tree, comm=None: ...,
    "green.__call__": lambda x, y: ...,
    "green.gradient_x": lambda x, y: ...,
    "green.gradient_y": lambda x, y: ...,
    "mode.__call__": lambda points: ...,
    "result.__call__": lambda points: ...,
    "result.at": lambda step: ...,
    "structure.contents": lambda cell: ...,
    "obstacle.outline": lambda count=400: ...,
    "shape.outline": lambda count=400: ...,
    "shape.position": lambda arc, t: ...,
    "shape.velocity": lambda arc, t: ...,
    "baseline.__call__": lambda points: ...,
}

# Rigid rods that guide one mode, with a vacancy, and every kind of wave and of output.
RODS = """
wavenumber = 2.5
period = 1
tolerance = 1e-4
obstacle = [{ shape = "curve", points = "rod.csv", boundary = "hard" }]
defect = [{ cell = 0 }]
incident = [{ angle_deg = 60 }, { source = [0, 1] }, { mode = 0 }]

[output]
points = [[0.5, 1], [1, 0]]
grid = { from = [-1, 2], to = [1, 3], count = [3, 2] }
gradient = true
far_field_deg = [30, 60, 90, 120]
efficiencies = true
power = true
"""
DISKS = 'wavenumber = 1.25\ntolerance = 1e-4\nobstacle = [{ shape = "circle", radius = 2 }]\n'
SWEEP = "[sweep]\nwavenumber = [0.7, 0.8]\nangle_deg = [60]\n[output]\npoints = [[0, 5]]\nefficiencies = true"
OUTPUTS = {
    "wavenumber": (), "angle_deg": (3,), "points": (8, 2), "grid_shape": (2,), "total": (3, 8),
    "gradient": (3, 8, 2), "far_field_deg": (4,), "far_field": (3, 4), "orders": (1,), "reflected": (3, 1),
    "transmitted": (3, 1), "power_supplied": (3,), "power_radiated": (3,), "power_absorbed": (3,),
    "power_left": (3, 1), "power_right": (3, 1),
}  # fmt: skip
COLUMNS = {
    "r.csv": "wave x y total_re total_im dx_re dx_im dy_re dy_im",
    "r.far_field.csv": "wave direction_deg far_field_re far_field_im",
    "r.efficiencies.csv": "wave angle_deg order reflected transmitted",
    "r.power.csv": "wave supplied radiated absorbed left_0 right_0",
}


def find(path, start=fb):
    return reduce(getattr, path.split("."), start)


def read(folder, text):
    (folder / "case.toml").write_text(text)
    return fb.load_case(folder / "case.toml")


def missing(names, mapping):
    return [name for name in names.split() if name not in mapping]


def assert_accepts_the_calls_of(function, promise):
    now, then = (inspect.signature(f).parameters for f in (function, promise))
    for place, old in enumerate(then.values()):
        new = now[old.name]
        if old.kind is old.POSITIONAL_OR_KEYWORD:
            assert (list(now).index(old.name), new.kind) == (place, old.kind), old.name
        else:
            assert new.kind in (new.KEYWORD_ONLY, new.POSITIONAL_OR_KEYWORD), old.name
        if old.default is not old.empty:
            assert new.default is not new.empty, old.name
            assert old.default is FRESH or new.default == old.default, old.name
    for added in (now[name] for name in now.keys() - then.keys()):
        assert added.default is not added.empty or added.kind in (added.VAR_POSITIONAL, added.VAR_KEYWORD)


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder, turn = tmp_path_factory.mktemp("rods"), np.linspace(0, math.tau, 16, endpoint=False)
    np.savetxt(folder / "rod.csv", 0.25 * np.c_[np.cos(turn), np.sin(turn)], delimiter=",")
    return fb.solve_case(read(folder, RODS))


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    return fb.solve_case(read(tmp_path_factory.mktemp("sweep"), DISKS + SWEEP))


@pytest.fixture(scope="module")
def objects(result, tmp_path_factory):
    solution, case = result.solution, read(tmp_path_factory.mktemp("disks"), DISKS)
    rods = fb.Structure(fb.Obstacle(fb.Circle(0.25), fb.Hard()), period=1)
    coarse = reference.Parameters(math.pi, 32, 64, 32, 8)
    return {
        "solution": solution,
        "report": solution.report,
        "values": solution.evaluate([[0, 2]], gradient=True),
        "efficiencies": solution.efficiencies()[0],
        "power": solution.power()[1],
        "mode": fb.guided_modes(rods, 2.5, 1e-4)[0],
        "green": fb.BackgroundGreen(case.structure, 1.25, 1e-4),
        "case": case,
        "output": case.output,
        "result": result,
        "structure": rods,
        "obstacle": rods.row[0],
        "shape": rods.row[0].shape,
        "parameters": coarse,
        "baseline": reference.solve_quasi_periodic(case.structure, [fb.PlaneWave(60)], 1.25, coarse),
        "error": fb.InputError("key", "problem"),
    }


# Python


def test_names():
    for path in [*FUNCTIONS, *OTHER_NAMES.split()]:
        owner, _, name = path.rpartition(".")
        assert find(path) is not None
        assert owner == "Curve" or name in (find(owner) if owner else fb).__all__
    assert isinstance(fb.__version__, str)
    assert issubclass(fb.InputError, ValueError)
    assert issubclass(fb.SingularError, ArithmeticError)
    assert issubclass(fb.AccuracyWarning, UserWarning)


def test_plot_needs_no_import_of_its_own():
    subprocess.run([sys.executable, "-c", "import fmmbie; fmmbie.plot.field"], check=True)


@pytest.mark.parametrize("path", FUNCTIONS)
def test_arguments(path):
    assert_accepts_the_calls_of(find(path), FUNCTIONS[path])


@pytest.mark.parametrize("owner", ATTRIBUTES)
def test_attributes(objects, owner):
    assert [name for name in ATTRIBUTES[owner].split() if not hasattr(objects[owner], name)] == []


@pytest.mark.parametrize("path", METHODS)
def test_methods(objects, path):
    owner, name = path.split(".")
    assert_accepts_the_calls_of(getattr(objects[owner], name), METHODS[path])


def test_descriptions_are_values_that_keep_their_arguments():
    for kind, arguments in {
        fb.Circle: (1,), fb.Ellipse: ((1, 2),), fb.Rectangle: ((1, 2),), fb.Drop: ((1, 2),), fb.Kite: (2,),
        fb.Star: (1, 0.1, 3), fb.Polygon: (((0, 0), (1, 0), (0, 1)),), fb.Impedance: (1j,),
        fb.Penetrable: (2, 3), fb.PlaneWave: (30,), fb.PointSource: ((0, 1), (1, 0)),
        fb.GuidedWave: (1, "left"),
    }.items():  # fmt: skip
        made, names = kind(*arguments), inspect.signature(FUNCTIONS[kind.__name__]).parameters
        assert tuple(getattr(made, name) for name in names) == arguments
        assert len({made, replace(made)}) == 1
    assert fb.Structure(fb.Circle(1)).row == (fb.Obstacle(fb.Circle(1), fb.Soft()),)


def test_shapes_of_arrays(objects, result):
    listed, points, calls = result.solution, np.full((4, 5, 2), 3.0), []
    single = fb.solve(
        objects["case"].structure, fb.PlaneWave(60), 1.25, 1e-4, progress=lambda *a: calls.append(a)
    )
    assert isinstance(single, fb.Solution) and isinstance(result, fb.Result)
    assert {tuple(map(type, call)) for call in calls} == {(str, int, int)}
    for solution, waves in ((single, ()), (listed, (3,))):
        assert solution(points).shape == (*waves, 4, 5)
        assert solution.gradient(points).shape == (*waves, 4, 5, 2)
        assert solution.far_field([10, 20]).shape == (*waves, 2)
        assert solution.evaluate(points[0]).total.shape == (*(waves or [1]), 5)
    assert np.isnan(single([0, 0]))
    assert [share is None for share in listed.efficiencies()] == [False, True, True]
    assert [power is None for power in listed.power()] == [True, False, False]
    assert objects["mode"](points).shape == objects["green"](points, [0, 4]).shape == (4, 5)
    assert objects["green"].gradient_x(points, [0, 4]).shape == (4, 5, 2)
    assert objects["baseline"](points[0]).shape == (1, 5)


def test_pictures_are_figures(objects, result, sweep):
    rods, modes, small = objects["structure"], [objects["mode"]], {"window": (-1, 1, 1, 2), "pixels": 16}
    figures = [
        *(fb.plot.field(sweep.at(0), part, **small) for part in ("real", "magnitude", "defect")),
        fb.plot.field(result.solution, wave=1, **small),
        fb.plot.geometry(rods, [fb.PlaneWave(60)]),
        fb.plot.far_field(result),
        fb.plot.efficiencies(sweep),
        fb.plot.modes(rods, modes, **small),
        fb.plot.dispersion([2.5], [modes], 1),
    ]
    assert all(isinstance(figure, Figure) for figure in figures)


def test_the_baselines_parameters():
    for example, (nodes, curve) in {1: (150, (2.5, 2.5)), 2: (150, (2.5, 2.5)), 3: (600, (2.8, 2.5))}.items():
        for k, n in ((1.25, 32), (1.5, 18)):
            assert reference.PAPER[example, k] == reference.Parameters(math.pi, nodes, 600, 300, n, curve)
    assert reference.Parameters(2.92, 372, 1050, 324, 46) == reference.STARS_K30


# Case files

CIRCLE = 'shape = "circle", radius = 1'
GLASS = f'{CIRCLE}, boundary = "dielectric", index = 2'
CORNERS = [[0, 0], [2, 0], [2, 1], [0, 1]]


@pytest.mark.parametrize(
    ("keys", "parts"),
    [
        (f"{CIRCLE}, center = [1, 2], rotation_deg = 30", (fb.Circle(1), fb.Soft(), (1, 2), 30)),
        ('shape = "ellipse", semi_axes = [1, 2], boundary = "soft"', (fb.Ellipse((1, 2)),)),
        ('shape = "rectangle", size = [1, 2], boundary = "dirichlet"', (fb.Rectangle((1, 2)),)),
        (f'shape = "polygon", vertices = {CORNERS}', (fb.Polygon(CORNERS),)),
        ('shape = "polygon", vertices = "corners.csv"', (fb.Polygon(CORNERS),)),
        ('SHAPE = "Drop", Size = [1, 2], boundary = "hard"', (fb.Drop((1, 2)), fb.Hard())),
        ('shape = "star", radius = 1, amplitude = 0.1, arms = 3', (fb.Star(1, 0.1, 3),)),
        ('shape = "kite", boundary = "neumann"', (fb.Kite(1), fb.Hard())),
        ('shape = "kite", scale = "sqrt(4)^2 / exp(0) - log(e) * cos(0) + tan(sin(0))"', (fb.Kite(3),)),
        (f'{CIRCLE}, boundary = "impedance", impedance = [1, 2]', (fb.Circle(1), fb.Impedance(1 + 2j))),
        (f'{CIRCLE}, boundary = "robin", impedance = 1', (fb.Circle(1), fb.Impedance(1))),
        (f'{CIRCLE}, boundary = "penetrable", index = 2, density = 3', (fb.Circle(1), fb.Penetrable(2, 3))),
        (GLASS, (fb.Circle(1), fb.Penetrable(2, 1))),
        (f'{GLASS}, polarization = "Hz"', (fb.Circle(1), fb.Penetrable(2, 4))),
        (f'{GLASS}, polarization = "Ez"', (fb.Circle(1), fb.Penetrable(2, 1))),
    ],
)  # fmt: skip
def test_keys_of_an_obstacle(tmp_path, keys, parts):
    np.savetxt(tmp_path / "corners.csv", CORNERS, delimiter=",")
    text = f"wavenumber = 1\nobstacle = [{{ {keys} }}]\n[[defect]]\ncell = -3\nobstacle = [{{ {keys} }}]"
    structure = read(tmp_path, text).structure
    assert structure.row == structure.defects[-3] == (fb.Obstacle(*parts),)


def test_keys_of_a_curve(tmp_path):
    points = [[1.5, 0], [1.3, 0.75], [0.75, 1.3], [0, 1.5], [-0.75, 1.3], [-1.3, 0.75], [-1.5, 0]]
    np.savetxt(tmp_path / "c.csv", np.c_[points, [1, 0, 0, 0, 0, 0, 1]], fmt="%g")
    for keys in (f"points = {points}\ncorners = [0, 6]", 'points = "c.csv"'):
        (obstacle,) = read(tmp_path, f'wavenumber = 1\n[[obstacle]]\nshape = "curve"\n{keys}').structure.row
        assert np.allclose(obstacle.shape.outline(), fb.Curve.from_points(points, [0, 6]).outline())


def test_keys_of_a_case(tmp_path):
    case = read(
        tmp_path,
        """
        wavenumber = [1, 0.5]
        period = "3*pi"
        tolerance = 1e-7
        ifb_nodes = 32
        polarization = "Hz"
        obstacle = [{ shape = "circle", radius = 1, boundary = "penetrable", index = 2 }]
        defect = [{ cell = 2 }]
        incident = [{ source = [1, 2], dipole = [0, 1] }, { angle_deg = 30 },
                    { mode = 1, direction = "left" }]
        sweep = { wavenumber = { from = 1, to = 2, count = 3 }, angle_deg = [45] }

        [output]
        points = [[9, 9]]
        line = { from = [0, 3], to = [1, 3], count = 2 }
        grid = { from = [0, 4], to = [2, 5], count = [3, 2] }
        gradient = true
        far_field_deg = { from = 10, to = 30, count = 3 }
        efficiencies = true
        power = true
        solution = false
        """,
    )
    assert (case.wavenumber, case.tolerance, case.ifb_nodes, case.sweep) == (1 + 0.5j, 1e-7, 32, (1, 1.5, 2))
    assert (case.structure.period, dict(case.structure.defects)) == (3 * math.pi, {2: ()})
    assert case.structure.row[0].boundary == fb.Penetrable(2, 4)
    waves = fb.PointSource((1, 2), (0, 1)), fb.PlaneWave(30), fb.GuidedWave(1, "left"), fb.PlaneWave(45)
    assert case.waves == waves
    asked = case.output
    assert asked.points.tolist() == [[9, 9], [0, 3], [1, 3], *([x, y] for y in (4, 5) for x in (0, 1, 2))]
    assert (asked.grid_shape, asked.far_field_deg.tolist()) == ((2, 3), [10, 20, 30])
    assert (asked.gradient, asked.efficiencies, asked.power, asked.solution) == (True, True, True, False)


def test_defaults_of_a_case(tmp_path):
    case = read(tmp_path, "wavenumber = 1\nincident = [{ mode = 0 }]")
    assert (case.structure.period, case.tolerance, case.ifb_nodes, case.sweep) == (math.tau, 1e-10, None, ())
    assert case.waves == (fb.GuidedWave(0, "right"),)
    asked = case.output
    assert (asked.gradient, asked.efficiencies, asked.power, asked.solution) == (False, False, False, True)


# Results


def test_arrays_and_reports(result, sweep):
    assert {key: result.outputs[key].shape for key in OUTPUTS} == OUTPUTS
    assert (result.steps, result.case, list(result.files)) == (0, RODS, ["rod.csv"])
    assert (sweep.steps, sweep.outputs["total"].shape, sweep.outputs["wavenumber"].shape) == (
        2,
        (2, 1, 1),
        (2,),
    )
    for report in (result.report, sweep.report, *sweep.report["steps"]):
        assert missing(f"{REPORT} warnings", report) == []
        assert "total" in report["seconds"]
        assert missing("peak_bytes sent_bytes busy_seconds serial_seconds rounds", report["profile"]) == []


def test_json(result, sweep, tmp_path):
    fb.save(tmp_path / "r.json", result)
    tree = json.loads((tmp_path / "r.json").read_text())
    assert missing("angle_deg points grid_shape far_field_deg total gradient far_field", tree) == []
    assert missing(f"{REPORT} warnings", tree["report"]) == []
    assert (tree["wavenumber"], tree["angle_deg"], tree["grid_shape"]) == ([2.5, 0], [60, None, None], [2, 3])
    assert complex(*tree["total"][2][0]) == result.outputs["total"][2, 0]
    assert (
        tree["total"][0][1] is tree["gradient"][0][1] is tree["power"][0] is tree["efficiencies"][1] is None
    )
    assert missing("orders reflected transmitted", tree["efficiencies"][0]) == []
    assert missing(POWER, tree["power"][1]) == []
    fb.save(tmp_path / "s.json", sweep)
    _, step = json.loads((tmp_path / "s.json").read_text())["sweep"]
    assert missing("wavenumber total efficiencies report", step) == []


def test_csv_and_npz(result, sweep, tmp_path):
    for name, saved in (("r.csv", result), ("r.npz", result), ("s.csv", sweep)):
        fb.save(tmp_path / name, saved)
    for name, columns in (COLUMNS | {"s.csv": "k_re k_im wave x y total_re total_im"}).items():
        header = next(csv.reader((tmp_path / name).read_text().splitlines()))
        assert header[: len(columns.split())] == columns.split()
    with np.load(tmp_path / "r.npz", allow_pickle=False) as arrays:
        assert {key: arrays[key].shape for key in OUTPUTS} == OUTPUTS


def test_hdf5(result, tmp_path):
    fb.save(tmp_path / "r.h5", result)
    with h5py.File(tmp_path / "r.h5") as file:
        assert missing("format format_version fmmbie_version", file.attrs) == []
        assert missing("files/0/name files/0/text solutions/0", file) == []
        assert file["case"].asstr()[()] == RODS
        assert missing(REPORT, json.loads(file["report"][()])) == []
        assert {key: file["outputs"][key].shape for key in OUTPUTS} == OUTPUTS
    fb.save(tmp_path / "s.hdf5", result.solution)
    assert np.allclose(fb.load(tmp_path / "s.hdf5")([0.5, 1]), result.outputs["total"][:, 0])


# The command

KINDS = "geometry real magnitude defect far-field efficiencies"
COMMAND_LINES = {
    "solve c": {"output": [], "json": False, "quiet": False, "krylov": "auto", "tolerance": None},
    "solve c -o a --output b --json -q --plot p --checkpoint d": {
        "output": ["a", "b"], "json": True, "quiet": True, "plot": "p", "checkpoint": "d",
    },
    "solve c --quiet --tolerance 1e-3 --wavenumber 1+2j": {"tolerance": 1e-3, "wavenumber": 1 + 2j},
    "solve c -ksp_monitor -ksp_type fgmres": {"petsc_options": ["-ksp_monitor", "-ksp_type", "fgmres"]},
    **{f"solve c --krylov {name}": {"krylov": name} for name in ("auto", "petsc", "scipy")},
    "check c --json -q --quiet": {"json": True},
    "plot c -o p -q --quiet --wave 1 --step 2 --window -1 1 -2 2 --pixels 9": {
        "output": "p", "wave": 1, "step": 2, "window": [-1, 1, -2, 2], "pixels": 9,
    },
    **{f"plot c --output p --kind {kind}": {"kind": kind} for kind in KINDS.split()},
    "export r -o a --output b --points p --json": {"output": ["a", "b"], "points": "p", "json": True},
    "modes c --range 1 2 3 --plot p --fields f --json -q --quiet": {
        "range": [1, 2, 3], "plot": "p", "fields": "f",
    },
    "scaling c -o t -q": {"ranks": [1], "weak": False, "launcher": "mpirun", "threads": 1, "repeat": 1},
    "scaling c --output t --quiet --ranks 1 2 --sizes 3 4 --weak --launcher srun --threads 5 --repeat 6": {
        "ranks": [1, 2], "sizes": [3, 4], "weak": True, "launcher": "srun", "threads": 5, "repeat": 6,
    },
    "scaling c -o t --wavenumbers 1.5 2 --krylov scipy": {"wavenumbers": [1.5, 2], "krylov": "scipy"},
    "doctor": {"command": "doctor"},
}  # fmt: skip
STUDY = "ranks size wavenumber unknowns gmres_iterations error_estimate seconds speedup efficiency"


@pytest.mark.parametrize("line", COMMAND_LINES)
def test_flags(line):
    arguments = vars(parse(line.split()))
    assert {name: arguments[name] for name in COMMAND_LINES[line]} == COMMAND_LINES[line]


@pytest.mark.parametrize(("line", "status"), [("--help", 0), ("solve -h", 0), ("--version", 0), ("solve", 2)])
def test_statuses_of_the_parser(main, line, status):
    with pytest.raises(SystemExit) as stop:
        main(*line.split())
    assert stop.value.code == status


def test_statuses_of_a_solve(main, small_case, monkeypatch):
    main("solve", small_case(tolerance="1e-3"), status=0)
    main("solve", "absent.toml", "-o", "r.json", status=2)
    assert not Path("r.json").exists()
    main("solve", small_case(k="1.25\nifb_nodes = 16", tolerance="1e-8"), "-o", "r.json", status=3)
    assert Path("r.json").exists()

    # No input is sure to give the others, so they are raised by hand.
    def fail(*_, **__):
        raise error

    monkeypatch.setattr("fmmbie.cli.solve.solve_case", fail)
    for error, status in ((fb.SingularError("edge"), 4), (KeyboardInterrupt(), 130), (RuntimeError(), 1)):  # noqa: B007
        assert "Traceback" not in main("solve", "case.toml", status=status).err
    monkeypatch.setenv("FMMBIE_TRACEBACK", "1")
    assert "Traceback" in main("solve", "case.toml", status=1).err


@pytest.mark.parametrize("number", "123")
def test_examples(main, number):
    Path("mine.toml").write_text(main("example", number).out)
    mine, shipped = (main("check", name).out.partition("\n")[2] for name in ("mine.toml", f"example{number}"))
    assert "unknowns" in mine
    assert mine == shipped


def test_json_of_check_and_modes(command):
    rods = 'obstacle = [{ shape = "circle", radius = 0.25, boundary = "hard" }]\nincident = [{ mode = 0 }]'
    Path("c.toml").write_text(f"wavenumber = 2.5\nperiod = 1\ntolerance = 1e-4\n{rods}")
    facts, scan = (json.loads(command(name, "c.toml", "--json").stdout) for name in ("check", "modes"))
    assert missing("unknowns bytes_per_rank wavenumbers waves points", facts) == []
    assert scan["wavenumbers"] == [2.5]
    assert missing("bloch group_velocity", scan["modes"][0][0]) == []


def test_files_of_a_scaling_study(main, small_case, mpirun):
    main("scaling", small_case(tolerance="1e-3"), "-o", "s.csv", "--launcher", mpirun(1)[0])
    header = Path("s.csv").read_text().splitlines()[0].split(",")
    assert missing(f"{STUDY} peak_bytes imbalance sent_bytes", header) == []
    assert any(column.startswith("seconds_") for column in header)
    assert Path("s.png").exists() and Path("s.model.csv").exists()
