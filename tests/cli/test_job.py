"""What the command prints when its launcher, or a package, misbehaves."""

import json
import os

import pytest

POINTS = "[output]\nline = { from = [3.1, 0.5], to = [3.1, 9], count = 500 }"


def test_long_json_stays_whole_when_a_warning_follows_it(command, small_case):
    case = small_case(POINTS, k="1.25\nifb_nodes = 16", tolerance="1e-8")
    done = command("solve", case, "--json", "-q", ranks=2, status=3)
    assert len(json.loads(done.stdout)["total"][0]) == 500
    assert done.stderr.startswith("fmmbie: warning: ")


@pytest.fixture
def doctor_with(command, tmp_path):
    """Runs doctor where each named package is replaced by the given source."""

    def run(**sources):
        for package, source in sources.items():
            (tmp_path / f"{package}.py").write_text(source)
        path = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))
        return command("doctor", env={"PYTHONPATH": path}, status=1)

    return run


def test_doctor_survives_packages_that_break_in_any_way(doctor_with):
    done = doctor_with(
        h5py="raise ValueError('numpy.dtype size\\nchanged')",
        finufft="import os; os.kill(os.getpid(), 9)",
        matplotlib="print('noise', end=''); raise SystemExit('no fonts')",
        threadpoolctl="1 / 0",
        petsc4py="import os; os._exit(7)",
    )
    for line in (
        "h5py DOES NOT LOAD (ValueError: numpy.dtype size changed)",
        "finufft DOES NOT LOAD (killed by SIGKILL), pyfmmlib 20",
        "matplotlib DOES NOT LOAD (SystemExit: no fonts)",
        "threadpoolctl DOES NOT LOAD (ZeroDivisionError",
        "PETSc     petsc4py DOES NOT LOAD (exit status 7)",
        "ranks     1,",
    ):
        assert line in done.stdout
    assert done.stderr == ""


def test_doctor_names_a_broken_numpy_in_one_line(doctor_with):
    done = doctor_with(numpy="raise RuntimeError('no AVX')")
    assert done.stderr == "fmmbie: numpy DOES NOT LOAD (RuntimeError: no AVX); install it again\n"
