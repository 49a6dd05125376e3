"""Shared fixtures. A missing MPI or PETSc skips a test, or with FMMBIE_REQUIRE_ALL=1 (as in CI) fails it."""

import os
import shutil
import sys
from pathlib import Path

import launching
import pytest

from fmmbie.runtime import threads

# Some settings have one name in Open MPI 4 and another in 5.
OPEN_MPI = {
    # Allow more ranks than cores, and the root user of a container.
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    # Tests count our lines, so leave out its complaints of the network.
    "OMPI_MCA_btl": "^tcp",
}

# A rank that waits must leave its core to the other tests.
MPICH = {"MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1", "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "16"}

threads.prepare()
if "PYTEST_XDIST_WORKER" in os.environ:  # the workers have the cores already
    os.environ.setdefault("OMP_NUM_THREADS", "1")


def _missing(what):
    if os.environ.get("FMMBIE_REQUIRE_ALL") == "1":
        pytest.fail(f"{what} is missing, and FMMBIE_REQUIRE_ALL=1")
    pytest.skip(f"{what} is missing")


@pytest.fixture(scope="session")
def mpirun():
    """`mpirun(n)` is the list of words that starts the command after it on n ranks."""
    launcher = shutil.which("mpirun", path=Path(sys.executable).parent) or shutil.which("mpirun")
    if launcher is None:
        _missing("mpirun")
    for name, value in (OPEN_MPI | MPICH).items():
        os.environ.setdefault(name, value)
    return lambda ranks: [launcher, "-n", str(ranks)]


@pytest.fixture(scope="session")
def petsc():
    """PETSc's version and scalar type."""
    from fmmbie.runtime.petsc import description

    return description() or _missing("PETSc")


@pytest.fixture(scope="session")
def compiled_loops():
    from fmmbie.compiled import library

    return library() or _missing("the compiled kernel")


@pytest.fixture
def command(request, tmp_path, monkeypatch):
    """`command("solve", ...)` runs fmmbie as a process of its own, with `tmp_path` as the current folder."""
    monkeypatch.chdir(tmp_path)

    def run(*words, ranks=None, status=0, env=None):
        launcher = request.getfixturevalue("mpirun")(ranks) if ranks else []
        line = [*launcher, sys.executable, "-m", "fmmbie", *map(str, words)]
        done = launching.run(*line, env=env)
        assert done.returncode == status, done.stderr
        return done

    return run


@pytest.fixture
def main(tmp_path, monkeypatch, capsys):
    """Like `command`, but inside this process, which is quicker. It returns `.out` and `.err`."""
    from fmmbie import cli

    monkeypatch.chdir(tmp_path)

    def run(*words, status=0):
        found, printed = cli.main([str(word) for word in words]), capsys.readouterr()
        assert found == status, printed.err
        return printed

    return run


@pytest.fixture
def small_case(tmp_path):
    """`small_case(more)` writes case.toml: disks with one vacancy and a source, then the text `more`."""

    def write(more="[output]\npoints = [[3.1, 0.5], [-7, -8], [6.3, 0]]", k="1.25", tolerance="1e-6"):
        row = '[[obstacle]]\nshape = "circle"\nradius = 2\n[[defect]]\ncell = 0\n'
        text = f"wavenumber = {k}\ntolerance = {tolerance}\n{row}[[incident]]\nsource = [1, 0]\n{more}\n"
        (tmp_path / "case.toml").write_text(text)
        return tmp_path / "case.toml"

    return write
