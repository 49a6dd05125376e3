"""The smooth factors of a split kernel: Hankel functions less their poles."""

from math import factorial

import numpy as np
from scipy import special

from fmmbie import compiled
from fmmbie.numerics.arrays import Array
from fmmbie.potentials.hankel import hankels, with_table


def _series(order: int) -> Array:
    """Coefficients in -z²/4 of Jₙ(z) / zⁿ, and of the power series in (i/4) Hₙ(z) / zⁿ."""
    m = np.arange(10)
    bessel = np.array([2.0**-order / (factorial(i) * factorial(i + order)) for i in m])
    return np.array(
        [bessel, bessel * (special.digamma(m + 1) + special.digamma(m + order + 1)) / (4 * np.pi)]
    )


_SERIES = np.array([_series(order) for order in range(3)])


def regular_hankels(k: complex, r: Array, log: Array, count: int) -> Array:
    """(i/4) Hₙ(z) / zⁿ at z = kr for n < `count`, without its poles, and with `log` for log r."""
    result, k = np.empty((count, *r.shape), complex), k if k.imag else k.real
    if compiled.library():
        with_table("regular_hankels", k, _SERIES, count, r.size, r, log, result)
        if not k.imag:
            return result
    else:
        small = abs(k) * r < 1
        result[:, small] = _by_series(k, r[small], log[small], count)
    if (large := abs(k) * r > 1 - 1e-9).any():
        result[:, large] = _by_table(k, r[large], log[large], count)
    return result


def _by_series(k: complex, r: Array, log: Array, count: int) -> Array:
    square, factor = -((k * r) ** 2) / 4, 0.25j - (log + np.log(k / 2)) / (2 * np.pi)
    powers = np.ones((_SERIES.shape[2], len(square)), square.dtype)
    for m in range(1, len(powers)):
        np.multiply(powers[m - 1], square, out=powers[m])
    bessels, rest = (_SERIES[:count] @ powers.view(float)).view(powers.dtype).swapaxes(0, 1)
    return bessels * factor + rest


def _by_table(k: complex, r: Array, log: Array, count: int) -> list[Array]:
    z, swap = k * r, (np.log(r) - log) / (2 * np.pi)
    whole = [part / z**order for order, part in enumerate(hankels(k, r, min(count, 2)))]
    bessels = [special.jv(n, z) / z**n if k.imag else 4 * part.imag for n, part in enumerate(whole)]
    terms = [part + swap * bessel for part, bessel in zip(whole, bessels, strict=True)]
    if count > 1:
        terms[1] -= 1 / (2 * np.pi * z * z)
    if count > 2:
        terms.append((2 * terms[1] - terms[0] - 1 / (4 * np.pi)) / (z * z))
    return terms
