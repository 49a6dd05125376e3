"""The command, as a user meets it."""

import json
import os
import pty
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import fmmbie as fb

CASES = Path(__file__).parents[1] / "cases"
PLANE = "[[incident]]\nangle_deg = 50\n"
EXTRA = '[[obstacle]]\nshape = "circle"\n'
BOW_TIE = '[[obstacle]]\nshape = "polygon"\ncenter = [0, 4]\nvertices = [[0, 0], [2, 1], [2, 0], [0, 2]]'
BAD_PHYSICS = {
    "Re k <= 0": ({"k": "-1"}, "wavenumber"),
    "Im k < 0": ({"k": "[1, -0.1]"}, "wavenumber"),
    "k past the limit": ({"k": "1e7"}, "wavenumber"),
    "a bad k late in a sweep": ({"more": "[sweep]\nwavenumber = [1, 2, 0]"}, "wavenumber"),
    "unreachable tolerance": ({"tolerance": "1e-18"}, "tolerance"),
    "touching each other": ({"more": EXTRA + "radius = 1\ncenter = [0, 3]"}, "touch"),
    "crossing its copy": ({"more": EXTRA + "radius = 4\ncenter = [0, 9]"}, "touch|cross"),
    "crossing itself": ({"more": BOW_TIE}, "itself"),
    "source in a solid": ({"more": "[[incident]]\nsource = [6, 0]"}, "inside"),
    "wave along the row": ({"more": "[[incident]]\nangle_deg = 180"}, "along"),
    "a point out of range": ({"more": "[output]\npoints = [[0, 1e9]]"}, "output.points"),
    "too few IFB nodes": ({"k": "1\nifb_nodes = 2"}, "ifb_nodes"),
    "lossy far field": ({"k": "[1, 0.1]", "more": "[output]\nfar_field_deg = [9]"}, "output.far_field_deg"),
}


def pairs(nested):
    return np.array(nested, float) @ [1, 1j]


@pytest.mark.parametrize("flag", ["--help", "--version"])
def test_help_and_version_do_not_import_the_solver(flag):
    line = [sys.executable, "-X", "importtime", "-m", "fmmbie", flag]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    assert ("exit status" if flag == "--help" else f"fmmbie {fb.__version__}") in done.stdout
    assert "argparse" in done.stderr
    assert "numpy" not in done.stderr


def test_json_on_three_ranks_is_one_object_with_the_stored_answer(command):
    case = CASES / "accuracy/far-field.toml"
    done = command("solve", case, "--json", ranks=3)
    got, want = json.loads(done.stdout), json.loads(case.with_suffix(".json").read_text())
    for key in ("total", "far_field"):
        assert abs(pairs(got[key]) - pairs(want[key])).max() < 1e-10
    for mine, theirs in zip(got["efficiencies"], want["efficiencies"], strict=True):
        assert (mine is None) == (theirs is None)
        assert all(mine[key] == pytest.approx(value, abs=1e-10) for key, value in (theirs or {}).items())
    assert got["report"]["ranks"] == 3
    stages = [re.sub(r" \d+/\d+$", "", line.partition("] ")[2]) for line in done.stderr.splitlines()]
    assert stages
    assert stages.count(stages[0]) == 1
    assert "\r" not in done.stderr


def test_petsc_takes_its_options_and_keeps_off_standard_output(command, petsc, small_case):
    done = command("solve", "-ksp_monitor", small_case(), "-ksp_type", "fgmres", "-ksp_view", "--json")
    result = json.loads(done.stdout)
    assert result["report"]["krylov"] == "petsc"
    assert result["total"][0][2] is None
    assert "KSP Residual norm" in done.stderr
    assert "type: fgmres" in done.stderr


def test_the_summary_is_short_and_gives_the_field(main, small_case):
    case = small_case("[output]\nline = { from = [3.1, 0.5], to = [3.1, 9], count = 500 }")
    printed = main("solve", case, "--krylov", "SciPy", "--quiet", "-o", "r.npz")
    assert len(printed.out.splitlines()) < 20
    assert f"{np.load('r.npz')['total'][0, 0].real:+.12f}" in printed.out
    assert "(scipy)" in printed.out
    assert printed.err == ""


def test_progress_on_a_terminal_is_one_line_that_is_wiped(small_case):
    ours, theirs = pty.openpty()
    line = [sys.executable, "-m", "fmmbie", "solve", small_case()]
    subprocess.run(
        line, stdout=subprocess.DEVNULL, stderr=theirs, env=os.environ | {"TERM": "xterm"}, check=True
    )
    os.set_blocking(ours, False)
    shown = os.read(ours, 1 << 16).decode()
    os.close(ours)
    os.close(theirs)
    assert shown.count("\r") > 2
    assert "\n" not in shown
    assert shown.endswith("\r\x1b[K")


@pytest.mark.parametrize("verb", ["check", "solve"])
@pytest.mark.parametrize("fault", BAD_PHYSICS)
def test_bad_physics_gets_one_line_and_damages_nothing(main, small_case, fault, verb):
    change, word = BAD_PHYSICS[fault]
    Path("old.h5").write_text("yesterday's result")
    printed = main(verb, small_case(**change), *["-o", "old.h5"] * (verb == "solve"), status=2)
    assert re.fullmatch(rf"fmmbie: \S*case\.toml: (?=.*({word}))\S+: .*; .*\n", printed.err)
    assert printed.out == ""
    assert Path("old.h5").read_text() == "yesterday's result"


@pytest.mark.parametrize(
    "words",
    [("-o", "absent/r.h5"), ("-o", "r.xls"), ("-o", "p.csv"), ("-o", "d.h5"), ("--plot", "absent/p.png")],
    ids=" ".join,
)
def test_a_bad_output_path_is_found_before_the_solve(main, small_case, words):
    Path("p.csv").write_text("3.1,0.5\n")
    Path("d.h5").mkdir()
    printed = main("solve", small_case('[output]\npoints = "p.csv"'), *words, status=2)
    assert re.fullmatch(f"fmmbie: {words[1]}: .*\n", printed.err)  # so there was no line of progress


def test_a_missing_file_gets_one_line_on_any_rank_count(command):
    for ranks in (None, 3):
        done = command("solve", "absent.toml", ranks=ranks, status=2)
        assert re.fullmatch(r"fmmbie: absent\.toml: cannot be read .*\n", done.stderr + done.stdout)


def test_a_wrong_option_gets_one_line_under_mpirun(command):
    done = command("solve", "example1", "--jsno", ranks=2, status=2)
    assert done.stderr == "fmmbie: unrecognized arguments: --jsno; see fmmbie --help\n"


def test_a_missed_tolerance_has_its_own_status_and_keeps_the_results(main, small_case):
    case = small_case(k="1.25\nifb_nodes = 32", tolerance="1e-10")
    assert "fmmbie: warning: " in main("solve", case, "-o", "r.h5", status=3).err
    report = fb.load("r.h5").report
    assert report["warnings"]
    assert report["error_estimate"] > 1e-10
    with pytest.warns(fb.AccuracyWarning):
        fb.solve_case(fb.load_case(case))


def test_a_singular_step_has_its_own_status_and_spares_the_rest_of_a_sweep(main, small_case, monkeypatch):
    """Whether a float lies exactly on a band edge depends on rounding, so the error is put in by hand."""

    def solve(structure, waves, k, *rest, **options):
        if k == 0.7:
            raise fb.SingularError("a band edge")
        return fb.solve(structure, waves, k, *rest, **options)

    monkeypatch.setattr("fmmbie.studies.step.solve", solve)
    assert main("solve", small_case(k="0.7"), status=4).err == "fmmbie: a band edge\n"
    request = "[output]\npoints = [[0, 5]]\nefficiencies = true\npower = true"
    case = small_case(f"{PLANE}[sweep]\nwavenumber = [0.7, 0.8]\n{request}")
    for _ in ("solved", "resumed"):
        printed = main("solve", case, "-o", "r.json", "-o", "r.csv", "--checkpoint", "saved", status=4)
        assert "at k = 0.7: a band edge" in printed.err
        lost, kept = json.loads(Path("r.json").read_text())["sweep"]
        assert lost["total"] == [[None], [None]]
        assert kept["power"][0]["radiated"] > 0
        assert kept["efficiencies"][1]["orders"] == [-1, 0]


def test_check_estimates_the_size(main, command):
    Path("mine.toml").write_text(main("example", "2").out)
    assert "mine.toml is valid" in main("check", "mine.toml").out
    estimate = json.loads(command("check", "mine.toml", "--json").stdout)
    assert 0.5 < estimate["unknowns"] / fb.solve_case(fb.load_case("mine.toml")).report["unknowns"] < 2


def test_doctor_shows_what_is_in_use(command, petsc):
    shown = command("doctor", ranks=2, env={"OMP_NUM_THREADS": "3"}).stdout
    assert shown.count("ranks     2, with 2 on this machine") == 1
    assert f"PETSc     {petsc}" in shown
    assert "threads   3 to a rank, set by the environment" in shown
    assert "\nBLAS " in shown


def test_a_launcher_of_another_mpi_is_detected(command, mpirun):
    """Each copy is cut off from the launcher, as under a foreign one, and is left only its count of ranks."""
    cut = 'env -i HOME="$HOME" SLURM_PROCID="${PMI_RANK:-$PMIX_RANK}" SLURM_STEP_NUM_TASKS=2 "$0"'
    cut += " -m fmmbie doctor"
    done = subprocess.run([*mpirun(2), "sh", "-c", cut, sys.executable], capture_output=True, text=True)
    assert done.returncode == 2
    assert done.stderr.count("the launcher started 2 ranks, but each is alone") == 1


def test_modes_and_the_power_of_a_guided_wave(command, main):
    Path("case.toml").write_text(
        'wavenumber = 2.5\nperiod = 1\ntolerance = 1e-8\n[[obstacle]]\nshape = "circle"\nradius = 0.25\n'
        'boundary = "hard"\n[[defect]]\ncell = 0\n[[incident]]\nmode = 0\n[output]\npower = true\n'
    )
    scan = json.loads(command("modes", "case.toml", "--range", 2.5, 2.9, 2, "--json", ranks=2).stdout)
    (mode,), beyond_the_band = scan["modes"]
    assert 2.5 < mode["bloch"] < np.pi
    assert 0 < mode["group_velocity"] < 1
    assert beyond_the_band == []
    shown = main("modes", "case.toml", "--plot", "d.png", "--fields", "f.png").out
    assert f"{mode['bloch']:.12f}"[:8] in shown
    assert Path("d.png").exists() and Path("f.png").exists()
    assert "power to the left in mode 0" in main("solve", "case.toml", "-o", "r.json").out
    (power,) = json.loads(Path("r.json").read_text())["power"]
    assert power["left"][0] + power["right"][0] + power["radiated"] == pytest.approx(1, abs=1e-7)
