"""The scripts behind the manual's figures use the package's insides, so they can fall behind it."""

import subprocess
import sys
from pathlib import Path

SCRIPTS = Path(__file__).resolve().parents[1] / "scripts"


def test_the_wavenumber_sweep_runs_and_keeps_its_tolerance():
    command = [sys.executable, SCRIPTS / "wavenumber_sweep.py", "--count", "3"]
    assert "warnings: 0" in subprocess.check_output(command, text=True)
