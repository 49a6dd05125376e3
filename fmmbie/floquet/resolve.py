"""Refine an IFB rule for the known phases of points and sources far from the row."""

from dataclasses import replace

import numpy as np

from fmmbie.floquet.rule import Rule
from fmmbie.numerics.arrays import EPSILON

FINE_ORDER = 24  # at least, on the panels that resolve a point's phase


def resolving(coarse: Rule, height: float, reach: float, accuracy: float, over_root: bool = False) -> Rule:
    """A finer rule for what `coarse` resolves times exp(iβ reach + iγL height).

    With `over_root` that factor is also divided by γL, as in a source's expansion.
    """
    phase = coarse.phase
    # A product of two polynomials needs each panel halved at least.
    rule = replace(coarse, order=max(coarse.order, FINE_ORDER)).split(np.full(len(coarse.arc), 2))
    # The lower heights show where the highest one's evanescent waves begin.
    heights = height * 0.125 ** np.arange(1 + np.log1p(height) / np.log(8))
    accuracy = max(accuracy, 20 * EPSILON * (1 + abs(phase) * height + 3 * reach))
    grazing = np.unique(np.outer([1, -1], round(phase.real / (2 * np.pi)) + np.arange(-1, 2)))
    pending = np.ones(len(rule.arc), bool)
    while pending.any():
        trial = rule[pending]
        across = trial.bloch.orders(phase, grazing)[1][:, :, None]
        phases = np.exp(1j * (across * heights + reach * trial.bloch.beta.real[:, None, None]))
        weighted = trial.jacobian[:, :, None] * (phases / across if over_root else phases).reshape(
            *trial.t.shape, -1
        )
        tails = np.abs(trial.gauss.analysis[-2:] @ weighted).max(axis=(1, 2), initial=0)
        scale = np.maximum(1, np.abs(weighted).max(axis=(1, 2)))
        pending[pending] = tails * np.maximum(trial.half, 0.02) > accuracy / 4 * scale
        pending &= rule.half > 1e-9
        pieces = rule.pieces(1 + pending)
        rule, pending = rule.split(pieces), np.repeat(pending, pieces)
    return rule
