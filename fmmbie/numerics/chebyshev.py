"""Many short Chebyshev series at once, each along the last axis.

NumPy's own routines loop over the degree in Python, which on a small mesh costs more than the arithmetic.
"""

from functools import cache
from math import prod

import numpy as np
from numpy.polynomial import chebyshev

from fmmbie import compiled
from fmmbie.numerics.arrays import Array

TERMS_AT_A_TIME = 40  # of a basis; more than any panel has


def at_shared(series: Array, t: Array) -> Array:
    """(..., len(t)): every series at all of the real `t`. These are a rule's nodes, whose basis is kept."""
    terms = series.shape[-1]
    return series @ _basis(np.asarray(t, float).tobytes(), terms // TERMS_AT_A_TIME + 1)[:terms]


def at_own(series: Array, t: Array) -> Array:
    """Each of the complex series (n, terms) at its own real `t`, which is (n, ...)."""
    if not compiled.library():
        return chebyshev.chebval(t.T, series.T, tensor=False).T
    values = np.empty(t.shape, complex)
    arrays = series.astype(complex, copy=False), t.astype(float, copy=False)
    compiled.call("values", *series.shape, prod(t.shape[1:]), *arrays, values)
    return values


def off_axis(t: Array, terms: int) -> Array:
    """(terms, len(t)): Tₙ at complex `t`. With t = (w + 1/w) / 2 it is (wⁿ + 1/wⁿ) / 2."""
    root = np.sqrt((t - 1) * (t + 1))
    powers = np.empty((terms, 2, len(t)), complex)
    powers[0], powers[1:] = 0.5, (t + root, t - root)
    np.multiply.accumulate(powers, out=powers)
    return powers[:, 0] + powers[:, 1]


def derivative(series: Array) -> Array:
    return series @ _calculus(series.shape[-1])[0]


def integral(series: Array) -> Array:
    """The one that vanishes at t = 0."""
    return series @ _calculus(series.shape[-1])[1]


@cache
def _basis(t: bytes, rounds: int) -> Array:
    return chebyshev.chebvander(np.frombuffer(t), rounds * TERMS_AT_A_TIME - 1).T.astype(complex, order="C")


@cache
def _calculus(terms: int) -> tuple[Array, Array]:
    identity = np.eye(terms, dtype=complex)
    return chebyshev.chebder(identity, axis=1), chebyshev.chebint(identity, axis=1)
