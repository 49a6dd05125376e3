"""Where the answer is not smooth in the wavenumber: Wood anomalies, and the rows of material tables."""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq

from fmmbie.numerics.arrays import EPSILON
from fmmbie.problem.dispersion import Dispersive
from fmmbie.problem.materials import Material
from fmmbie.problem.structure import Structure
from fmmbie.results.spectrum import Stretch

Span = tuple[float, float]
Line = tuple[float, float]  # (β, c): waves whose Bloch phase is β + c kL, for the k of the cover

ALL_PHASES: list[Line] = [(0.0, 0.0), (np.pi, 0.0)]  # an IFB integral's branch points meet at these
BRACKETS = 64  # on which a dispersive medium's phase is taken to be monotonic
DISTINCT = 1e-9  # relative: two cuts closer than this are one, since no solve fits between them


def wood_anomalies(
    structure: Structure, lines: Iterable[Line], span: Span, lines_below: Iterable[Line] = ()
) -> list[float]:
    """Where an order grazes in a half-space of index n: nkL ± (β + c kL) is a multiple of 2π.

    In `lines_below`, k is the substrate's. Some anomalies beyond the span are included.
    """
    if not structure.is_periodic:
        return []
    cover, substrate = structure.cover, structure.substrate
    waves = [(cover, *line) for line in lines] + [(substrate, *line) for line in lines_below]
    grazings = dict.fromkeys(
        (medium, origin, sign * beta, sign * c)
        for medium in (cover, substrate)
        for origin, beta, c in waves
        for sign in (1, -1)
        if medium.refraction and origin.refraction and (medium, -1) != (origin, sign * c)
    )
    return [k for grazing in grazings for k in _whole_turns(*grazing, structure.period, span)]


def _whole_turns(
    medium: Material, origin: Material, beta: float, c: float, period: float, span: Span
) -> list[float]:
    low, high = span

    def excess(k: float, target: float = 0.0) -> float:
        """A table may end with the span, and outside it an anomaly's place need not be exact."""
        own, other = (one.at(min(max(k, low), high)).refraction.real for one in (medium, origin))
        return beta + (own + c * other) * k * period - target

    grid = [low / 2, *np.linspace(low, high, BRACKETS + 1).tolist(), 2 * high]
    phases, found = np.array([excess(k) for k in grid]), []
    turns = np.floor(phases / (2 * np.pi)).astype(int)
    for i in np.flatnonzero(np.diff(turns)):
        for turn in range(turns[i : i + 2].min() + 1, turns[i : i + 2].max() + 1):
            # Rounding may put the root a hair outside its bracket.
            target = np.clip(2 * np.pi * turn, *np.sort(phases[i : i + 2]))
            found.append(brentq(excess, *grid[i : i + 2], (target,), EPSILON * low, 4 * EPSILON))
    return found


def kinks(structure: Structure) -> list[float]:
    return [k for material in structure.materials if isinstance(material, Dispersive) for k in material.kinks]


def stretches(span: Span, branch_points: list[float], cuts: list[float]) -> list[Stretch]:
    """The span, cut at both kinds of point."""
    ends = [span[0]]
    for k in sorted([*branch_points, *cuts]):
        if ends[-1] * (1 + DISTINCT) < k < span[1] * (1 - DISTINCT):
            ends.append(k)
    found = []
    for low, high in pairwise([*ends, span[1]]):
        # Where no branch point is near, a false one far off does no harm.
        left = max([0.0, *(min(k, low) for k in branch_points if k <= low * (1 + DISTINCT))])
        right = min([3 * high, *(max(k, high) for k in branch_points if k >= high * (1 - DISTINCT))])
        found.append(Stretch(low, high, left, right))
    return found
