"""Refuse work that would not fit in this machine, before starting it."""

import os
import resource
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

from fmmbie.errors import InputError


@cache
def installed() -> int:
    """The bytes that this process's machine, container or batch job may use."""
    return min([_physical(), *cgroup_limits(Path("/"))])


def cgroup_limits(root: Path) -> list[int]:
    """The limits on this process's cgroup and on each above it. Slurm puts a job's part of the way down."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return []
    limits = []
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        # Version 1 has a tree for each controller, and version 2 has one for all.
        tree, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            # A container sees only part of the tree, and "max" stands for no limit.
            with suppress(OSError, ValueError):
                limits.append(int((root / "sys/fs/cgroup" / tree / folder / name).read_text()))
    return limits


def _physical() -> int:
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def peak() -> int:
    """The most bytes that this process has held."""
    try:
        # Linux's getrusage also counts the peak of the parent that started the process.
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    except (OSError, IndexError):
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


@cache
def keep_temporaries() -> None:
    """Once glibc has freed a block this large, it reuses smaller ones instead of mapping fresh pages."""
    np.empty(30_000_000, np.uint8)


def offer() -> str:
    return f"this machine has {installed() / 1e9:.3g} GB" + " for this job" * (installed() < _physical())


def require(size: float, key: str, purpose: str) -> None:
    if size > installed():
        raise InputError(
            key, f"{purpose} would need {size / 1e9:.3g} GB, and {offer()}; make the problem smaller"
        )
