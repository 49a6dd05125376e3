#!/usr/bin/env bash
# Run the tests on the lowest version of each dependency that pyproject.toml allows. Arguments go to pytest.
# The environment is made from wheels alone, so it has no PETSc, and the tests that need it are skipped.
set -euo pipefail
cd "$(dirname "$0")/.."

environment=${FMMBIE_LOWEST_ENV:-$PWD/.venv-lowest}
[[ -x $environment/bin/python ]] || "${PYTHON:-python3}" -m venv "$environment"
export PATH=$environment/bin:$PATH PIP_DISABLE_PIP_VERSION_CHECK=1

python - >"$environment/lowest.txt" <<'END'
import tomllib

with open("pyproject.toml", "rb") as file:
    for requirement in tomllib.load(file)["project"]["dependencies"]:
        print(requirement.replace(">=", "=="))
END
pip install --quiet --constraint "$environment/lowest.txt" --editable ".[mpich,dev]"
fmmbie doctor
pytest "$@"
