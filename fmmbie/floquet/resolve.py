"""Refine an IFB rule for the known phases of points and sources far from the row, and for beams."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fmmbie.floquet.beam import Beam
from fmmbie.floquet.rule import Rule
from fmmbie.numerics.arrays import EPSILON, Array, distinct

NARROWEST = 1e-9  # half a panel, in t
FINE_ORDER = 24  # at least, on the panels that resolve a point's phase


def resolving(
    coarse: Rule, media: Sequence[int], height: float, reach: float, accuracy: float, over_root: bool = False
) -> Rule:
    """A finer rule for what `coarse` resolves times exp(iβ reach + iγL height), with the γ of those `media`.

    With `over_root` that factor is also divided by γL, as in a source's expansion.
    """
    phase = np.abs(coarse.phases[list(media)]).max()
    # A product of two polynomials needs each panel halved at least.
    rule = replace(coarse, order=max(coarse.order, FINE_ORDER)).split(np.full(len(coarse.arc), 2))
    # The lower heights show where the highest one's evanescent waves begin.
    heights = height * 0.125 ** np.arange(1 + np.log1p(height) / np.log(8))
    accuracy = max(accuracy, 20 * EPSILON * (1 + phase * height + 3 * reach))
    beside = {m: round(coarse.phases[m].real / (2 * np.pi)) + np.arange(-1, 2) for m in media}
    grazing = {m: distinct(np.array([own, -own])) for m, own in beside.items()}
    pending = np.ones(len(rule.arc), bool)
    while True:
        trial = rule if pending.all() else rule[pending]
        across = np.hstack([trial.bloch.orders(m, own)[1] for m, own in grazing.items()])[:, :, None]
        phases = np.exp(1j * (across * heights + reach * trial.bloch.beta.real[:, None, None]))
        weighted = trial.jacobian[:, :, None] * (phases / across if over_root else phases).reshape(
            *trial.t.shape, -1
        )
        tails = np.abs(trial.gauss.analysis[-2:] @ weighted).max(axis=(1, 2), initial=0)
        scale = np.maximum(1, np.abs(weighted).max(axis=(1, 2)))
        pending[pending] = tails * np.maximum(trial.half, 0.02) > accuracy / 4 * scale
        pending &= rule.half > NARROWEST
        if not pending.any():
            return rule
        pieces = rule.pieces(1 + pending)
        rule, pending = rule.split(pieces), np.repeat(pending, pieces)


def resolving_beam(rule: Rule, beam: Beam, levels: Array, reach: float, accuracy: float) -> Rule:
    """A finer rule for a beam's transform, as it is read at the heights `levels` up to `reach` cells away.

    A wide beam is a narrow peak in β. Halving closes in on it, so the nodes grow like the log of its waist.
    """
    low, high = beam.along
    places = reach * beam.period * np.array([[-1], [1]]) + 1j * levels
    offsets = np.abs(places + beam.cell * beam.period - beam.focus).max()
    rounding = 10 * EPSILON * (1 + beam.k * (beam.wave.waist + offsets))
    pending = np.ones(len(rule.arc), bool)
    while pending.any():
        trial = rule[pending]
        directions, amplitudes = beam.transform(trial.bloch, beam.orders)
        waves = np.exp(1j * beam.k * (directions.conj()[:, :, None] * places.ravel()).real)
        weighted = trial.jacobian[:, :, None] * (amplitudes[:, :, None] * waves).reshape(*trial.t.shape, -1)
        tails = np.abs(trial.gauss.analysis[-2:] @ weighted).max(axis=(1, 2))
        rough = (tails * trial.half > accuracy / 4) & (tails > rounding * np.abs(weighted).max(axis=(1, 2)))
        # The nodes of a panel that is wider than the peak could miss it altogether.
        panels = np.arange(len(trial.arc))
        start, stop = np.sort([trial.bloch_at(panels, t).beta.real for t in (trial.low, trial.high)], axis=0)
        shifts = 2 * np.pi * beam.orders[:, None]
        meets = ((start + shifts < high) & (stop + shifts > low)).any(axis=0)
        pending[pending] = (rough | (meets & (stop - start > high - low))) & (trial.half > NARROWEST)
        pieces = rule.pieces(1 + pending)
        rule, pending = rule.split(pieces), np.repeat(pending, pieces)
    return rule
