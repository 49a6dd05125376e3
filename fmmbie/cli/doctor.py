"""`fmmbie doctor`."""

import platform
import shutil
import sys
from argparse import Namespace
from importlib import import_module, metadata
from pathlib import Path

from threadpoolctl import threadpool_info

from fmmbie._version import VERSION
from fmmbie.cli.job import DONE, FAILED, Job
from fmmbie.cli.summary import count
from fmmbie.runtime import launcher, petsc, threads

NEEDED = ("numpy", "scipy.linalg", "finufft", "pyfmmlib", "h5py", "matplotlib")


def run(arguments: Namespace, job: Job) -> int:
    packages = [_package(name) for name in NEEDED]
    neighbours = launcher.ranks_on_node(job.communicator.comm)
    share = threads.fair_share(neighbours)
    origin = "set by the environment" if threads.chosen_by_user() else "its share of the cores"
    launchers = [path for name in ("mpirun", "srun") if (path := shutil.which(name))]
    rows = [
        ("fmmbie", VERSION),
        ("Python", f"{platform.python_version()}, {sys.executable}"),
        ("packages", ", ".join(text for text, _ in packages)),
        (
            "MPI",
            launcher.mpi_description() or "none, so one process; install an MPI library or the mpich extra",
        ),
        ("launcher", ", ".join(launchers) or "none on PATH"),
        ("ranks", f"{job.communicator.size}, with {neighbours} on this machine"),
        ("PETSc", petsc.description() or "none, so GMRES comes from SciPy"),
        ("threads", f"{share} to a rank, {origin}"),
    ]
    with threads.limit(share):
        for pool in threadpool_info():
            name = " ".join(filter(None, (pool["internal_api"], pool["version"], pool.get("architecture"))))
            label, file = "BLAS" if pool["user_api"] == "blas" else "OpenMP", Path(pool["filepath"])
            rows.append((label, f"{name}, {count(pool['num_threads'], 'thread')}, in {file.parent.name}"))
    job.say("\n".join(f"{name:9} {text}" for name, text in rows))
    return DONE if all(loads for _, loads in packages) else FAILED


def _package(module: str) -> tuple[str, bool]:
    name = module.partition(".")[0]
    try:
        import_module(module)
        return f"{name} {metadata.version(name)}", True
    except (ImportError, OSError) as error:
        return f"{name} DOES NOT LOAD ({error})", False
