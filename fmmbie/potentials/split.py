"""Kernel-split quadrature for targets on or near a panel (Helsing and Holst, arXiv:1311.6258).

Each kernel is smooth, plus smooth times log|y - x|, plus smooth over (y - x).
"""

from collections.abc import Sequence

import numpy as np

from fmmbie.geometry.locate import within
from fmmbie.geometry.panels import Panels
from fmmbie.geometry.points import Points
from fmmbie.numerics.arrays import Array, chunks, dot
from fmmbie.potentials.regular import regular_hankels
from fmmbie.potentials.singular import fine_rule, singular_factors

INSIDE, OUTSIDE = 1, -1  # the side from which a target on a panel takes its limit
ON_PANEL = 1e-13  # in the parameter: more than rounding moves a node off its panel
HALVED_REACH = 0.43  # a half panel has half the phase too, so its plain rule holds a little nearer
BATCH = 8192  # weights whose temporaries fit in the processor's cache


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
    order, fine, plain = panels.order, fine_rule(panels.order), panels.rule.weights
    result = np.empty((1 + len(directions), 1 + dipoles, len(panel), order), complex)
    for part in chunks(len(panel), BATCH / order):
        own, x = panels[panel[part]], targets[part]
        ends = np.column_stack([own.start - x, own.end - x])
        gap = x[:, None] - own.points(fine.rule.nodes)
        r = np.sqrt(dot(gap, gap))
        cauchy, log = singular_factors(own, x, ends, gap, side, blur)
        g = regular_hankels(k, r, log, 1 + bool(directions) + dipoles)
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
