"""The innermost loops, in C. They are built on installation if there is a compiler, and are optional.

Each has a twin in NumPy, beside its caller, which gives the formulas. Small solves gain most, since
they are bound by the number of NumPy's calls and not by arithmetic.
"""

import ctypes
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from typing import Any

EDITION = 1  # as in loops.h. It rises when any arguments change, so that a stale build is passed over

_BYTES, _PAIR = ctypes.c_char * 0, ctypes.c_double * 2


@cache
def library() -> ctypes.CDLL | None:
    for suffix in EXTENSION_SUFFIXES:
        if (path := Path(__file__).with_name(f"_loops{suffix}")).exists():
            found = ctypes.CDLL(str(path))
            return found if found.edition() == EDITION else None
    return None


def call(name: str, *arguments: Any) -> None:
    """Pass an int, a float, or a pointer to an array or a complex number.

    Arrays must have the type that the C function takes. Those that it fills must be contiguous.
    """
    getattr(library(), name)(*map(_word, arguments))


def _word(argument: Any) -> Any:
    if getattr(argument, "ndim", 0):
        return _BYTES.from_buffer(argument if argument.flags.carray else argument.copy())
    if isinstance(argument, complex):
        return _PAIR(argument.real, argument.imag)
    return ctypes.c_double(argument) if isinstance(argument, float) else ctypes.c_int64(argument)
