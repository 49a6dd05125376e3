"""Share a machine's cores among its ranks. NumPy, SciPy and the others each bring a thread pool."""

import os
import sys
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

USER_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def prepare() -> None:
    """Keep idle pools from spinning. This acts only on libraries that are not loaded yet."""
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")
    os.environ.setdefault("OMP_WAIT_POLICY", "passive")


def chosen_by_user() -> int | None:
    settings = (os.environ.get(name, "") for name in USER_SETTINGS)
    return next((int(count) for count in settings if count.isdigit() and int(count)), None)


def fair_share(ranks_on_node: int) -> int:
    """Threads for this rank: the user's setting, or else its part of the cores it may use."""
    machine = os.cpu_count() or 1
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else machine
    # A launcher that pins each rank has shared the cores out already.
    pinned = allowed * ranks_on_node <= machine
    return chosen_by_user() or max(1, allowed if pinned else allowed // ranks_on_node)


def limit(count: int) -> AbstractContextManager[Any]:
    """Hold every loaded pool to `count` threads, unless the user has set them."""
    if chosen_by_user():
        return nullcontext()
    loaded = tuple(name in sys.modules for name in ("scipy.linalg", "finufft", "pyfmmlib", "petsc4py.PETSc"))
    return _controller(loaded).limit(limits=count)


@cache
def _controller(loaded: tuple[bool, ...]) -> Any:
    """Finding the pools is slow, so it is repeated only when `loaded` changes."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
