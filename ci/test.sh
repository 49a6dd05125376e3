#!/usr/bin/env bash
# Install everything, then lint, check types and imports, and run every test. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."

bash ci/install.sh
export PATH=$PWD/.venv-${PETSC_SCALAR:-complex}/bin:$PATH
export FMMBIE_REQUIRE_ALL=1  # a missing MPI or PETSc is a failure, not a skip
ruff check
ruff format --check
mypy
lint-imports
pytest -n 2 --durations 10 "$@"
