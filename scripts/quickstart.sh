#!/usr/bin/env bash
# Make .venv from wheels alone, with no compiler, and solve and draw the paper's Example 1.
set -euo pipefail
cd "$(dirname "$0")/.."

python=${PYTHON:-python3}
"$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
    { echo "fmmbie needs Python 3.11 or later; name one, as in PYTHON=python3.12 $0" >&2; exit 1; }
"$python" -m venv .venv
.venv/bin/pip install --quiet --disable-pip-version-check --only-binary :all: --editable ".[mpich]"
.venv/bin/fmmbie solve example1 --plot example1.png
echo "Next: source .venv/bin/activate; fmmbie example 1 > mine.toml; fmmbie --help"
