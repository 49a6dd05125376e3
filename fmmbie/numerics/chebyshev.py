"""Many short Chebyshev series at once, each along the last axis.

NumPy's own routines loop over the degree in Python, which on a small mesh costs more than the arithmetic.
"""

from functools import cache, lru_cache

import numpy as np
from numpy.polynomial import chebyshev

from fmmbie.numerics.arrays import Array

FEW = 400  # series; up to here one product with cosines is quicker than Clenshaw's recurrence


def at_shared(series: Array, t: Array) -> Array:
    """(..., len(t)): every series at all of the real `t`."""
    return series @ _basis(np.asarray(t, float).tobytes(), series.shape[-1])


def at_own(series: Array, t: Array) -> Array:
    """Each of the series (n, terms) at its own `t` in [-1, 1]."""
    if len(t) > FEW:
        return chebyshev.chebval(t, series.T, tensor=False)
    basis = np.cos(np.arccos(t.clip(-1, 1))[:, None] * np.arange(series.shape[1]))
    basis[:, 1:2] = t[:, None]  # the largest term keeps its last digit
    return np.einsum("ij,ij->i", series, basis)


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


@lru_cache(maxsize=512)
def _basis(t: bytes, terms: int) -> Array:
    return chebyshev.chebvander(np.frombuffer(t), terms - 1).T.astype(complex)


@cache
def _calculus(terms: int) -> tuple[Array, Array]:
    identity = np.eye(terms, dtype=complex)
    return chebyshev.chebder(identity, axis=1), chebyshev.chebint(identity, axis=1)
