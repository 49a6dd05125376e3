"""Close quadrature for a kernel that decays within a small part of a panel, as in a good conductor.

The kernel varies on the scale of the skin, but the density does not. So a panel is halved towards each
target, in the quadrature alone, until the kernel split holds (af Klinteberg, Fryklund and Tornberg,
arXiv:1906.07713). The halves that are clear of the target take the plain rule.
"""

from collections.abc import Sequence

import numpy as np

from fmmbie.geometry.panels import Panels
from fmmbie.geometry.points import Points
from fmmbie.numerics.arrays import Array
from fmmbie.potentials import kernels
from fmmbie.potentials.kernels import Functionals
from fmmbie.potentials.split import ON_PANEL, split_weights

MOST_DECAY = 2.01  # e-foldings along a panel: a kernel is split into parts that grow where it decays
DECAYED = 38  # e-foldings after which a kernel is below rounding
JOINT = 1e-3  # in panel lengths: this near a joint, the density's tiny jump there must not be differentiated
# Im k / |k| from which a kernel has decayed wherever the plain rule is used and does not resolve it.
CONDUCTING = 0.65


def is_conductor(index: complex) -> bool:
    """Whether waves die so soon in such a medium that panels need not resolve them."""
    return index.imag > CONDUCTING * abs(index)


def split_lengths(k: complex, panels: Panels) -> Array:
    """For each panel, about the length of the parts of it on which the kernel is split."""
    return np.minimum(panels.lengths, MOST_DECAY / k.imag) if k.imag else panels.lengths


def close_weights(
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
    """As `split_weights`, for panels of any length."""
    long = k.imag * panels.lengths[panel] > MOST_DECAY
    if not long.any():
        return split_weights(k, panels, panel, targets, side, directions, dipoles, joints, blur)
    result = np.zeros((1 + len(directions), 1 + dipoles, len(panel), panels.order), complex)
    short = np.flatnonzero(~long)
    result[:, :, short] = split_weights(
        k, panels, panel[short], targets[short], side, [d[short] for d in directions], dipoles, joints, blur
    )

    whole, which = np.unique(panel[long], return_inverse=True)
    halves, half = panels[whole].halved(), (2 * which[:, None] + np.arange(2)).ravel()
    pair = np.repeat(np.flatnonzero(long), 2)
    if joints is not None:
        middle = JOINT * split_lengths(k, panels)[whole]
        joints = np.column_stack([joints[whole, 0], middle, middle, joints[whole, 1]]).reshape(-1, 2)
    distance, lengths = np.abs(targets[pair] - Points.at(halves.middles[half])), halves.lengths[half]
    close = distance <= lengths
    clear = ~close & (k.imag * (distance - lengths / 2) < DECAYED)
    weights = np.zeros((*result.shape[:2], len(half), panels.order), complex)
    near, far = pair[close], pair[clear]
    weights[:, :, close] = close_weights(
        k, halves, half[close], targets[near], side, [d[near] for d in directions], dipoles, joints, 2 * blur
    )
    weights[:, :, clear] = _plain_weights(
        k, halves, half[clear], targets[far], [d[far] for d in directions], dipoles
    )
    result[:, :, long] = _on_whole_panels(
        weights, panels, panel[long], halves.weights.reshape(len(whole), -1)[which]
    )
    return result


def _plain_weights(
    k: complex, panels: Panels, panel: Array, targets: Points, directions: Sequence[Array], dipoles: bool
) -> Array:
    node = panels.order * panel[:, None] + np.arange(panels.order)
    nodes, x, one = panels.nodes[node], targets[:, None], np.ones((len(panel), 1))
    sources = [Functionals.plain(nodes), Functionals(nodes, panels.normals[node], 0 * one, one)][
        : 1 + dipoles
    ]
    tests = [Functionals.plain(x), *(Functionals(x, d[:, None], 0 * one, one) for d in directions)]
    return np.array([[kernels.entries(k, test, source) for source in sources] for test in tests])


def _on_whole_panels(weights: Array, panels: Panels, panel: Array, fine_weights: Array) -> Array:
    """From the weights on both halves of each `panel`, whose nodes have the arc lengths `fine_weights`.

    What is interpolated is a charge per unit of the parameter, and a dipole per unit of length.
    """
    rule = panels.rule
    weights = weights.reshape(*weights.shape[:2], len(panel), -1)
    charges = (weights[:, :1] * np.tile(rule.weights, 2) / 2) @ rule.halving / rule.weights
    dipoles = (weights[:, 1:] * fine_weights) @ rule.halving / panels.weights.reshape(len(panels), -1)[panel]
    return np.concatenate([charges, dipoles], axis=1)
