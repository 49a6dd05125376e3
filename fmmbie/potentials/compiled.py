"""The loops of `_compiled.c`. They are built on installation if there is a C compiler, and are optional."""

import ctypes
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

from fmmbie.numerics.arrays import Array


@cache
def library() -> ctypes.CDLL | None:
    for suffix in EXTENSION_SUFFIXES:
        if (path := Path(__file__).with_name(f"_compiled{suffix}")).exists():
            found = ctypes.CDLL(str(path))
            found.hankels.restype, found.matrix.restype = None, ctypes.c_int64
            return found
    return None


def call(name: str, *arguments: Array | int) -> int:
    """Arrays must be contiguous, and of the type that the C function takes."""
    words = (ctypes.c_int64(a) if isinstance(a, int) else ctypes.c_void_p(a.ctypes.data) for a in arguments)
    return getattr(library(), name)(*words)
