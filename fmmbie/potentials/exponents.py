"""How singular the field is at a junction: the least Re λ of its terms r^λ f(θ).

Across a sector of angle θ and density ρ, the pair (f, f' / λρ) turns by the matrix
[[cos λθ, ρ sin λθ], [-sin λθ / ρ, cos λθ]]. It must come back to itself, or fit the solids at both ends.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise

import numpy as np

from fmmbie.numerics.arrays import Array
from fmmbie.potentials.arms import Arm
from fmmbie.potentials.equations import CombinedField, Muller

STARTS = (np.linspace(0.02, 1, 8)[:, None] + 1j * np.sinh(np.linspace(-3, 3, 21))).ravel()
STEP = 1e-6  # of the difference quotient; the exponent only sets a depth, and needs few digits

Sector = tuple[float, complex]  # its angle and its density


def junction_exponent(arms: Sequence[Arm]) -> float:
    """At most 1."""
    arms = sorted(arms, key=lambda arm: np.angle(arm.direction))
    solid_behind = [not isinstance(arm.equation, Muller) and arm.arrives for arm in arms]
    first = int(np.argmax(solid_behind))
    arms, exponents, sectors = [*arms[first:], *arms[: first + 1]], [1.0], list[Sector]()
    start = arms[0]
    for arm, following in pairwise(arms):
        # An edge has its inner medium on its left.
        if arm.leaves and not isinstance(arm.equation, Muller):
            start = following
            continue
        medium = arm.equation.inner if isinstance(arm.equation, Muller) and arm.leaves else arm.equation.outer
        sectors.append((np.angle(following.direction / arm.direction) % (2 * np.pi), medium.density))
        if not isinstance(following.equation, Muller):
            soft_start, soft_end = (isinstance(own.equation, CombinedField) for own in (start, following))
            exponents.append(_least_root(partial(_between_solids, sectors, soft_start, soft_end)))
            sectors = []
    if sectors:
        exponents.append(_least_root(partial(_all_round, sectors)))
    return min(exponents)


def _transfer(sectors: Sequence[Sector], exponent: Array) -> Array:
    total = np.eye(2, dtype=complex)
    for angle, density in sectors:
        cos, sin = np.cos(exponent * angle), np.sin(exponent * angle)
        total = np.array([[cos, density * sin], [-sin / density, cos]]).transpose(2, 0, 1) @ total
    return total


def _all_round(sectors: Sequence[Sector], exponent: Array) -> Array:
    return (np.trace(_transfer(sectors, exponent), axis1=1, axis2=2) - 2) / exponent**2


def _between_solids(sectors: Sequence[Sector], soft_start: bool, soft_end: bool, exponent: Array) -> Array:
    return _transfer(sectors, exponent)[:, int(not soft_end), int(soft_start)] / exponent ** (
        soft_start == soft_end
    )


def _least_root(function: Callable[[Array], Array]) -> float:
    """By Newton's method, from all over the strip."""
    root = STARTS.copy()
    with np.errstate(all="ignore"):
        for _ in range(40):
            value = function(root)
            step = STEP * value / (function(root + STEP) - value)
            root -= np.nan_to_num(step)
    return float(np.abs(root.real)[np.abs(step) < 1e-5].min(initial=1))
