#!/usr/bin/env bash
# Install everything, then lint, check types and imports, and run every test. Arguments go to pytest.
# FMMBIE_ENV names an existing venv or conda environment to use, with its own MPI and PETSc.
set -euo pipefail
environment=${FMMBIE_ENV:+$(realpath "$FMMBIE_ENV")}
cd "$(dirname "$0")/.."

if [[ -z $environment ]]; then
    bash ci/install.sh
    export PATH=$PWD/.venv-${PETSC_SCALAR:-complex}/bin:$PATH
elif [[ -x $environment/bin/python ]]; then
    export PATH=$environment/bin:$PATH
    python -m pip install --quiet --editable ".[dev]"  # without the mpich extra, which would hide its MPI
    fmmbie doctor
else
    echo "FMMBIE_ENV is $FMMBIE_ENV, which has no bin/python; name a venv or a conda environment" >&2
    exit 2
fi
export FMMBIE_REQUIRE_ALL=${FMMBIE_REQUIRE_ALL:-1}  # a missing MPI or PETSc is a failure, not a skip
ruff check
ruff format --check
mypy
lint-imports
pytest -n 2 --durations 10 "$@"
