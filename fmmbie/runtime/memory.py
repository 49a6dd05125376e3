"""Refuse work that would not fit in this machine, before starting it."""

import os
import resource
import sys
from functools import cache
from pathlib import Path

import numpy as np

from fmmbie.errors import InputError


@cache
def installed() -> int:
    """The bytes that this process's machine, container or batch job may use."""
    sizes = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        try:
            sizes.append(int((Path("/sys/fs/cgroup") / name).read_text()))
        except (OSError, ValueError):
            continue
    return min(sizes)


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


def require(size: float, key: str, purpose: str) -> None:
    if size > installed():
        have = f"this machine has {installed() / 1e9:.3g} GB"
        raise InputError(
            key, f"{purpose} would need {size / 1e9:.3g} GB, and {have}; make the problem smaller"
        )
