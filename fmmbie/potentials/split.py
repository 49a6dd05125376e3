"""Kernel-split quadrature for targets on or near a panel (Helsing and Holst, arXiv:1311.6258).

Each kernel is smooth, plus smooth times log|y - x|, plus smooth over (y - x). The singular factors
are moved to the parameter plane by writing y(t) - x = (t - t0) Q(t), and integrated exactly against
Legendre polynomials (af Klinteberg and Barnett's singularity swap).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from math import factorial

import numpy as np
from scipy import special

from fmmbie.geometry.locate import within
from fmmbie.geometry.panels import Panels
from fmmbie.geometry.points import Points
from fmmbie.numerics import chebyshev
from fmmbie.numerics.arrays import Array, chunks, dot
from fmmbie.numerics.legendre import Gauss, bernstein, cauchy_moments, gauss
from fmmbie.potentials.hankel import hankels

INSIDE, OUTSIDE = 1, -1  # the side from which a target on a panel takes its limit
SWAP_WITHIN = 1.9  # outside this Bernstein ellipse the fine rule for 16 nodes is exact to rounding
ON_PANEL = 1e-13  # in the parameter: more than rounding moves a node off its panel
HALVED_REACH = 0.43  # a half panel has half the phase too, so its plain rule holds a little nearer
BATCH = 8192  # weights whose temporaries fit in the processor's cache


@dataclass(frozen=True)
class _FineRule:
    """Products of a density and a smooth factor need twice the nodes. Matrices act on a panel's own nodes."""

    rule: Gauss
    upsample: Array  # (fine, nodes): values, times the fine weights
    differentiate: Array  # likewise for derivatives
    ends: Array  # (2, nodes): values at t = ±1
    end_slopes: Array
    from_moments: Array  # (degree, fine)
    swap_within: float


@cache
def _fine_rule(order: int) -> _FineRule:
    coarse, fine, ends = gauss(order), gauss(2 * order), np.array([-1.0, 1.0])
    return _FineRule(
        fine,
        fine.weights[:, None] * coarse.interpolation(fine.nodes),
        fine.weights[:, None] * coarse.differentiation(fine.nodes),
        coarse.interpolation(ends),
        coarse.differentiation(ends),
        fine.analysis / fine.weights,
        # More nodes reach nearer, and their moments' recurrence is stable less far.
        SWAP_WITHIN ** min(1, 16 / order),
    )


def close_pairs(panels: Panels, targets: Array) -> tuple[Array, Array]:
    """Each (target, panel) that the plain rule cannot handle: those within a length of its middle."""
    return within(targets, panels.middles, panels.lengths)


def needs_split(panels: Panels, panel: Array, targets: Array) -> Array:
    """Which pairs would still be close if their panel were halved."""
    quarters = panels.points(np.array([-0.5, 0.5])).z
    return (np.abs(targets[:, None] - quarters[panel]) <= HALVED_REACH * panels.lengths[panel, None]).any(
        axis=1
    )


def split_weights(
    k: complex,
    panels: Panels,
    panel: Array,
    targets: Points,
    side: int,
    directions: Sequence[Array] = (),
    dipoles: bool = True,
    joints: Array | None = None,
    blur: float = ON_PANEL,
) -> Array:
    """What replaces the kernel between `targets[i]` and the nodes of `panel[i]`.

    The shape is (1 + directions, 1 + dipoles, pairs, order): the value and then the slope along each of
    `directions`, of a unit charge and then of a unit dipole. `joints` (panels, 2) are radii about
    the panels' ends within which a density counts as continuous. A target within `blur` of a panel, in
    its parameter, is on it.
    """
    order, fine, plain = panels.order, _fine_rule(panels.order), panels.rule.weights
    result = np.empty((1 + len(directions), 1 + dipoles, len(panel), order), complex)
    for part in chunks(len(panel), BATCH / order):
        own, x = panels[panel[part]], targets[part]
        ends = np.column_stack([own.start - x, own.end - x])
        gap = x[:, None] - own.points(fine.rule.nodes)
        r = np.sqrt(dot(gap, gap))
        cauchy, log = _singular_factors(own, x, ends, gap, r, side, blur)
        g = _regular_hankels(k, r, log, 1 + bool(directions) + dipoles)
        out = result[:, :, part]
        out[0, 0] = g[0] @ fine.upsample / plain
        if dipoles:
            normal = -1j * own.velocities(fine.rule.nodes)  # times the speed
            weights = panels.weights.reshape(-1, order)[panel[part]]
            along_source, double = dot(gap, normal), (normal * cauchy).real / (2 * np.pi)
            out[0, 1] = (k**2 * g[1] * along_source - double) @ fine.upsample / weights
        if dipoles and directions:
            # By parts, the hypersingular kernel is a Cauchy integral of the density's derivative.
            kept = np.abs(ends) > (0 if joints is None else joints[panel[part]])
            laplace = cauchy @ fine.differentiate + (kept * np.array([1, -1]) / ends) @ fine.ends
            if joints is not None and not kept.all():  # nor may its derivative jump, to grow like a logarithm
                excess = np.log(np.where(kept, 1, joints[panel[part]] / np.abs(ends)))
                laplace += (
                    excess * np.array([-1, 1]) / own.velocities(np.array([-1.0, 1.0]))
                ) @ fine.end_slopes
        for row, direction in enumerate(directions, 1):
            n = direction[part, None]
            along_test = dot(gap, n)
            out[row, 0] = ((n * cauchy).real / (2 * np.pi) - k**2 * g[1] * along_test) @ fine.upsample / plain
            if dipoles:
                rest = g[1] * dot(n, normal) + along_test * (double / 2 - k**2 * g[2] * along_source)
                out[row, 1] = (k**2 * rest @ fine.upsample - (n * laplace).imag / (2 * np.pi)) / weights
    return result


def _singular_factors(
    panels: Panels, x: Points, ends: Array, gap: Array, r: Array, side: int, blur: float
) -> tuple[Array, Array]:
    """Stand-ins for 1 / (y - x) and log|y - x| at the fine nodes, exact under the fine weights."""
    fine, count = _fine_rule(panels.order), 2 * panels.order
    with np.errstate(all="ignore"):
        cauchy, log = -1 / gap, np.log(r)
    t0 = (ends[:, 0] + ends[:, 1]) / (ends[:, 0] - ends[:, 1])
    if not len(near := np.flatnonzero(bernstein(t0) < 1.5 * SWAP_WITHIN)):
        return cauchy, log
    series = panels.series[near].T.copy()
    series[0] -= (x.anchor - panels.start.anchor + x.offset)[near]
    t0 = t0[near]
    if len(series) > 2:  # the root of the series' quadratic part is a better start
        level = series[0] - series[2]
        t0 = -2 * level / (series[1] * (1 + np.sqrt(1 - 8 * series[2] * level / series[1] ** 2)))
    t0, quotient, found = _preimages(series, t0)
    found &= bernstein(t0) < fine.swap_within
    near, t0, quotient = near[found], t0[found], quotient[:, found].T

    q = chebyshev.at_shared(quotient, fine.rule.nodes)
    # -1 - t0 and 1 - t0 come from the true ends, so that neighbouring panels' logarithms cancel.
    low, high = (ends[near] / chebyshev.at_shared(quotient, np.array([-1, 1]))).T
    first = np.log(high / low)
    on_panel = (np.abs(t0.imag) < blur) & (np.abs(first.imag) > 2)
    first.imag[on_panel] = side * np.abs(first.imag[on_panel])
    moments = cauchy_moments(t0, first, count + 1)
    logs = np.empty((count, len(near)))
    logs[0] = (high * first).real + 2 * np.log(np.abs(low)) - 2
    logs[1:] = (moments[:-2] - moments[2:]).real / (2 * np.arange(1, count)[:, None] + 1)
    cauchy[near] = moments[:-1].T @ fine.from_moments / q
    log[near] = logs.T @ fine.from_moments + np.log(dot(q, q)) / 2
    return cauchy, log


def _preimages(series: Array, t: Array) -> tuple[Array, Array, Array]:
    """Roots of Chebyshev series (degree, n) near `t`, the series over (t - root), and which converged."""
    rate, slope = chebyshev.derivative(series.T).T, np.ones_like(t)
    active, t = np.arange(len(t)), t.copy()
    with np.errstate(all="ignore"):
        for _ in range(14):
            basis = chebyshev.off_axis(t[active], len(series))
            slope[active] = np.einsum("ij,ij->j", rate[:, active], basis[: len(rate)])
            step = np.einsum("ij,ij->j", series[:, active], basis) / slope[active]
            t[active] -= step
            # The error that a step leaves is about its square.
            active = active[(np.abs(step) > 1e-9) & (np.abs(t[active]) < 3)]
            if not len(active):
                break
        # The last step takes Clenshaw's recurrence, which leaves the quotient's coefficients behind.
        quotient, twice = np.zeros((len(series) + 1, len(t)), complex), 2 * t
        for n in range(len(series) - 1, 0, -1):
            quotient[n - 1] = series[n] + twice * quotient[n] - quotient[n + 1]
        step = (series[0] + t * quotient[0] - quotient[1]) / slope
        quotient[1:] *= 2
        return np.where(np.isfinite(step), t - step, 3), quotient[:-2], np.abs(step) < 1e-13


def _series(order: int) -> Array:
    """Coefficients in -z²/4 of Jₙ(z) / zⁿ, and of the power series in (i/4) Hₙ(z) / zⁿ."""
    m = np.arange(10)
    bessel = np.array([2.0**-order / (factorial(i) * factorial(i + order)) for i in m])
    return np.array(
        [bessel, bessel * (special.digamma(m + 1) + special.digamma(m + order + 1)) / (4 * np.pi)]
    )


_SERIES = np.array([_series(order) for order in range(3)])


def _regular_hankels(k: complex, r: Array, log: Array, count: int) -> Array:
    """(i/4) Hₙ(z) / zⁿ at z = kr for n < `count`, without its poles, and with `log` for log r."""
    k = k if k.imag else k.real
    result = np.empty((count, *r.shape), complex)
    small = abs(k) * r < 1
    square, factor = -((k * r[small]) ** 2) / 4, 0.25j - (log[small] + np.log(k / 2)) / (2 * np.pi)
    powers = np.ones((_SERIES.shape[2], len(square)), square.dtype)
    for m in range(1, len(powers)):
        np.multiply(powers[m - 1], square, out=powers[m])
    for order, (bessel, rest) in enumerate((_SERIES[:count] @ powers.view(float)).view(powers.dtype)):
        result[order][small] = bessel * factor + rest
    if small.all():
        return result

    r = r[~small]
    z, swap = k * r, (np.log(r) - log[~small]) / (2 * np.pi)
    whole = [part / z**order for order, part in enumerate(hankels(k, r, min(count, 2)))]
    bessels = [special.jv(n, z) / z**n if k.imag else 4 * part.imag for n, part in enumerate(whole)]
    terms = [part + swap * bessel for part, bessel in zip(whole, bessels, strict=True)]
    if count > 1:
        terms[1] -= 1 / (2 * np.pi * z * z)
    if count > 2:
        terms.append((2 * terms[1] - terms[0] - 1 / (4 * np.pi)) / (z * z))
    for order, term in enumerate(terms):
        result[order][~small] = term
    return result
