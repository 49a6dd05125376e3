"""How this process was started: by which launcher, with which MPI library, beside how many others."""

import os
import sys
from functools import cache
from typing import Any

# How launchers announce the number of ranks: Open MPI, MPICH and its kin, and Slurm's srun.
SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
RANK_VARIABLES = ("PMIX_RANK", "PMI_RANK", "PALS_RANKID")


@cache
def mpi_module() -> Any:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError):
        return None
    return MPI


def mpi_description() -> str | None:
    mpi = mpi_module()
    return mpi and " ".join(mpi.Get_library_version().splitlines()[0].strip("\0").split())


def _announced_size() -> int:
    sizes = (os.environ.get(name, "") for name in SIZE_VARIABLES)
    return next((int(size) for size in sizes if size.isdigit()), 1)


def launcher_mismatch() -> str | None:
    """What is wrong, if a launcher started several copies that MPI does not join up."""
    announced = _announced_size()
    if announced > 1 and (mpi_module() is None or mpi_module().COMM_WORLD.size == 1):
        library = mpi_description() or "no MPI library"
        return (
            f"the launcher started {announced} ranks, but each is alone with {library}; "
            "use the launcher of the MPI library that mpi4py loads"
        )
    return None


def world() -> Any:
    """MPI's world, if there is any sign of one; else None, and MPI is not started."""
    launched = _announced_size() > 1 or any(name in os.environ for name in RANK_VARIABLES)
    if (launched or "mpi4py.MPI" in sys.modules) and mpi_module():
        return mpi_module().COMM_WORLD
    return None


def ranks_on_node(comm: Any) -> int:
    """How many ranks of the whole job share this machine. Collective on `comm`, which may be None."""
    for name in ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "MV2_COMM_WORLD_LOCAL_SIZE"):
        if os.environ.get(name, "").isdigit():
            return int(os.environ[name])
    if comm is None or comm.size == 1:
        return 1
    names = comm.allgather(mpi_module().Get_processor_name())
    return names.count(names[comm.rank])
