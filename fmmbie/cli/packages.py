"""Whether each dependency loads. A child process tries, since a bad build can kill the importer."""

import json
import os
import signal
import subprocess
import sys
from dataclasses import dataclass
from functools import cache

NEEDED = ("numpy", "scipy.linalg", "finufft", "pyfmmlib", "h5py", "matplotlib", "threadpoolctl")
OPTIONAL = ("mpi4py.MPI", "petsc4py")
MARK = "fmmbie tried:"  # packages may print too

# It loads MPI and PETSc without starting them, so that it stays out of the launcher's job.
TRIAL = f"""
import importlib, json, sys

for name in sys.argv[1:]:
    try:
        importlib.import_module(name)
        if name == "petsc4py":
            importlib.import_module("petsc4py.lib").ImportPETSc()
        fault = None
    except BaseException as error:
        fault = type(error).__name__ + ": " + " ".join(str(error).split())
    print("\\n{MARK}", json.dumps(fault), flush=True)
"""


@dataclass(frozen=True)
class Package:
    name: str
    fault: str | None = None
    kills: bool = False  # the process that imports it

    def __str__(self) -> str:
        return (
            f"{self.name} DOES NOT LOAD ({self.fault})"
            if self.fault
            else f"{self.name} {self.version}".strip()
        )

    @property
    def version(self) -> str:
        """Empty if no installer has recorded the package."""
        from importlib import metadata  # slow to import, and every command imports this module

        try:
            return metadata.version(self.name)
        except metadata.PackageNotFoundError:
            return ""


@cache
def tried() -> dict[str, Package]:
    """Each of `NEEDED` and `OPTIONAL`, under the name of its module."""
    found: dict[str, Package] = {}
    environment = os.environ | {"MPI4PY_RC_INITIALIZE": "false", "PYTHONPATH": os.pathsep.join(sys.path)}
    while left := [module for module in (*NEEDED, *OPTIONAL) if module not in found]:
        line = [sys.executable, "-P", "-c", TRIAL, *left]
        child = subprocess.run(line, env=environment, stdin=subprocess.DEVNULL, capture_output=True)
        printed = child.stdout.decode(errors="replace").splitlines()
        faults = [json.loads(text.removeprefix(MARK)) for text in printed if text.startswith(MARK)]
        for i, module in enumerate(left[: len(faults) + 1]):
            name = module.partition(".")[0]
            died = i == len(faults)
            found[module] = Package(name, _ending(child.returncode) if died else faults[i], died)
    return found


def fatal() -> Package | None:
    """A broken package without which no command can even start."""
    numpy, mpi = tried()["numpy"], tried()["mpi4py.MPI"]
    return numpy if numpy.fault else mpi if mpi.kills else None


def _ending(status: int) -> str:
    return f"killed by {signal.Signals(-status).name}" if status < 0 else f"exit status {status}"
