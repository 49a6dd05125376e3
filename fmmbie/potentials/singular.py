"""The singular factors of a split kernel, 1 / (y - x) and log|y - x|, on a panel near the target x.

They are moved to the parameter plane by writing y(t) - x = (t - t0) Q(t), and integrated exactly against
Legendre polynomials (af Klinteberg and Barnett's singularity swap).
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from fmmbie import compiled
from fmmbie.geometry.panels import Panels
from fmmbie.geometry.points import Points
from fmmbie.numerics import chebyshev
from fmmbie.numerics.arrays import Array, dot
from fmmbie.numerics.legendre import Gauss, bernstein, cauchy_moments, gauss

SWAP_WITHIN = 1.9  # outside this Bernstein ellipse the fine rule for 16 nodes is exact to rounding
SOUGHT_WITHIN = 1.5 * SWAP_WITHIN  # as judged from the chord, before t0 is known


@dataclass(frozen=True)
class FineRule:
    """Products of a density and a smooth factor need twice the nodes. Matrices act on a panel's own nodes."""

    rule: Gauss
    upsample: Array  # (fine, nodes): values, times the fine weights
    differentiate: Array  # likewise for derivatives
    ends: Array  # (2, nodes): values at t = ±1
    end_slopes: Array
    from_moments: Array  # (degree, fine)
    swap_within: float


@cache
def fine_rule(order: int) -> FineRule:
    coarse, fine, ends = gauss(order), gauss(2 * order), np.array([-1.0, 1.0])
    return FineRule(
        fine,
        fine.weights[:, None] * coarse.interpolation(fine.nodes),
        fine.weights[:, None] * coarse.differentiation(fine.nodes),
        coarse.interpolation(ends),
        coarse.differentiation(ends),
        fine.analysis / fine.weights,
        # More nodes reach nearer, and their moments' recurrence is stable less far.
        SWAP_WITHIN ** min(1, 16 / order),
    )


def singular_factors(
    panels: Panels, x: Points, ends: Array, gap: Array, side: int, blur: float
) -> tuple[Array, Array]:
    """Stand-ins for 1 / (y - x) and log|y - x| at the fine nodes, exact under the fine weights."""
    fine, count = fine_rule(panels.order), 2 * panels.order
    series = panels.series.copy()
    series[:, 0] -= x.anchor - panels.start.anchor + x.offset
    if compiled.library():
        cauchy, log = np.empty(gap.shape, complex), np.empty(gap.shape)
        rule = fine.rule.nodes, fine.from_moments, SOUGHT_WITHIN, fine.swap_within
        compiled.call(
            "singular_factors", *series.shape, count, series, ends, gap, *rule, side, blur, cauchy, log
        )
        return cauchy, log
    with np.errstate(all="ignore"):
        cauchy, log = -1 / gap, np.log(np.abs(gap))
    t0 = (ends[:, 0] + ends[:, 1]) / (ends[:, 0] - ends[:, 1])
    if not len(near := np.flatnonzero(bernstein(t0) < SOUGHT_WITHIN)):
        return cauchy, log
    series, t0 = series[near].T.copy(), t0[near]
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
