"""Fixtures for what may be missing on a laptop. With FMMBIE_REQUIRE_ALL=1, as in CI, that is a failure."""

import os
import shutil
import sys
from pathlib import Path

import pytest

from fmmbie import threads

threads.prepare()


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
    # Open MPI otherwise refuses more ranks than cores.
    os.environ.setdefault("OMPI_MCA_rmaps_base_oversubscribe", "1")
    os.environ.setdefault("PRTE_MCA_rmaps_default_mapping_policy", ":oversubscribe")
    return lambda ranks: [launcher, "-n", str(ranks)]


@pytest.fixture(scope="session")
def petsc():
    """PETSc's version and scalar type."""
    from fmmbie.krylov import petsc_description

    return petsc_description() or _missing("PETSc")
