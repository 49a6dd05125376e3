"""A sweep that picks its own steps: it fits the outputs, and solves where the fit is least sure."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fmmbie.cases.case import Case
from fmmbie.errors import SingularError
from fmmbie.numerics.arrays import Array
from fmmbie.numerics.rational import Barycentric, scattered
from fmmbie.problem import limits
from fmmbie.problem.incident import PlaneWave, PointSource
from fmmbie.results.outputs import AMPLITUDES, DIRECTIONS, Outputs, stack
from fmmbie.results.result import Result
from fmmbie.results.spectrum import MATCHED, Spectrum, Stretch, fitted
from fmmbie.studies.anomalies import ALL_PHASES, kinks, stretches, wood_anomalies
from fmmbie.studies.pole_search import band_edges
from fmmbie.studies.rounds import Rounds
from fmmbie.studies.sweep import Steps

FIRST_STEPS = 7  # on each stretch
FRESH_STEPS = 3, 12  # the least that can confirm a fit, and the most that spare ranks may take
MOST_STEPS = 72  # on one stretch, past which it is halved
MOST_SOLVES = 5000
STEP_MARGIN = 100  # steps are solved this much better than the tolerance, since a fit magnifies their errors
FIT_MARGIN = 30  # a fit meets its own steps this much better
FRESH_MARGIN = 5  # and fresh ones this much, for the sake of the places between them
NOISE = 10  # times a step's own error: no fit is asked to come nearer
CLEARANCE = 1e-8  # relative, in k: nearer to a band edge or a bound state, rounding k spoils the answer
NARROWEST = 1e-6  # relative, in k: a stretch this short is not halved
SHARP_EDGE = 100.0  # the least Q of a leaky band edge that is worth a cut
GAP_SHARES = np.array([0.25, 0.5, 0.75])  # where a step may go between two others


@dataclass
class Part:
    """A stretch, with a fit to those of its steps that came before the last round."""

    stretch: Stretch
    fit: Barycentric | None = None
    error: float = np.inf  # of the fit, at the last round's steps
    finished: bool = False


@dataclass(frozen=True)
class Samples:
    """The solved steps of one stretch. The arrays of values are (steps, all the outputs)."""

    steps: Array
    x: Array
    values: Array
    sizes: Array  # against which the tolerance measures each value
    noise: Array  # each step's own relative error
    guided: Array  # (steps, waves, modes): the share of the power in each mode, or NaN where there is none

    def allowed(self, error: float) -> Array:
        return self.sizes * np.maximum(error, NOISE * self.noise)[:, None]


def solve_adaptively(case: Case, rounds: Rounds) -> Result:
    """Collective."""
    communicator = rounds.communicator
    steps = Steps(
        replace(case, tolerance=max(case.tolerance / STEP_MARGIN, limits.TIGHTEST_TOLERANCE)), rounds
    )
    parts = [Part(stretch) for stretch in _stretches(case, rounds)]
    first = -np.cos(np.pi * scattered(FIRST_STEPS))
    plan, number = np.concatenate([part.stretch.wavenumber(first) for part in parts]), 0
    while len(plan):
        # A resumed sweep repeats its old rounds, which another number of ranks would have planned otherwise.
        saved = rounds.saved(f"round-{number}", communicator)
        if saved:
            (plan,) = saved
        else:
            rounds.save(f"round-{number}", (plan,), communicator)
        earlier, number = len(steps.wavenumbers), number + 1
        steps.solve(plan.tolist(), [f"step-{k!r}" for k in plan.tolist()])
        parts, plan = rounds.decide(partial(_advance, case, steps, parts, earlier, communicator.size))
    return _result(case, steps, parts)


def _stretches(case: Case, rounds: Rounds) -> list[Stretch]:
    structure, span, far = case.structure, case.span, case.output.far_field_deg
    assert span is not None
    angles = [wave.angle_deg for wave in case.waves if isinstance(wave, PlaneWave)]
    quasi_periodic = len(angles) == len(case.waves) and not structure.defects
    # A wave at 270° comes from below, and the far field at 270° goes there.
    if not quasi_periodic and far is not None:
        angles += far.tolist()
    above, below = (
        [(0.0, math.cos(math.radians(angle))) for angle in angles if (angle % 360 > 180) == lower]
        for lower in (False, True)
    )
    branch_points = wood_anomalies(structure, above if quasi_periodic else above + ALL_PHASES, span, below)
    if not quasi_periodic and any(own.binds_waves for own in structure.without_defects().materials[1:]):
        branch_points += band_edges(structure, span, SHARP_EDGE, rounds)
    return stretches(span, branch_points, kinks(structure))


def _advance(
    case: Case, steps: Steps, parts: list[Part], earlier: int, ranks: int
) -> tuple[list[Part], Array]:
    """Test each fit on the steps from `earlier` on. Fit again where it failed, and plan the next round."""
    tolerance, failed = case.tolerance, []
    done: list[Part] = []
    for part in parts:
        if not part.finished and part.fit:
            samples = _samples(case, steps, part.stretch)
            fresh = samples.steps >= earlier
            misses = np.abs(part.fit(samples.x[fresh], samples.values) - samples.values[fresh])
            part.error = (
                float(np.max(misses / samples.sizes[fresh], initial=0)) if fresh.any() else part.error
            )
            agree = np.all(misses <= samples.allowed(tolerance / FRESH_MARGIN)[fresh])
            trusted = agree and fresh.sum() >= FRESH_STEPS[0]
            part.finished = bool(trusted and not _round_cutoffs(part.stretch, samples, tolerance))
            crowded, stretch = len(samples.steps) >= MOST_STEPS, part.stretch
            hopeless = not fresh.any() or (crowded and stretch.high < stretch.low * (1 + NARROWEST))
            part.finished |= hopeless or len(steps.wavenumbers) >= MOST_SOLVES
            if crowded and not part.finished:
                middle = float(stretch.wavenumber(np.median(samples.x)))
                failed += [Part(replace(stretch, high=middle)), Part(replace(stretch, low=middle))]
                continue
        (done if part.finished else failed).append(part)
    count, plan = int(np.clip(ranks // max(1, len(failed)), *FRESH_STEPS)), []
    for part in failed:
        samples = _samples(case, steps, part.stretch)
        rival, allowed = part.fit, samples.allowed(tolerance / FIT_MARGIN)
        part.fit = Barycentric.fit(samples.x, samples.values, allowed)
        cutoffs = _round_cutoffs(part.stretch, samples, tolerance)
        plan += cutoffs or _least_sure(part.stretch, samples, part.fit, rival, count)
    return sorted(done + failed, key=lambda part: part.stretch.low), np.array(plan)


def _samples(case: Case, steps: Steps, stretch: Stretch) -> Samples:
    ks, errors = (
        np.array(steps.wavenumbers),
        np.array([r.get("error_estimate", np.nan) for r in steps.reports]),
    )
    own = np.flatnonzero((stretch.low <= ks) & (ks <= stretch.high) & np.isfinite(errors))
    if len(own) < 2:
        raise SingularError("the problem is singular nearly everywhere in this range; move it, or add loss")
    outputs = stack([steps.outputs[i] for i in own])
    smooth = {key: np.nan_to_num(array) for key, array in fitted(outputs).items()}
    sizes = [np.broadcast_to(_size(case, key, smooth), array.shape) for key, array in smooth.items()]
    values, scales = (
        np.hstack([a.reshape(len(own), -1) for a in arrays]) for arrays in (smooth.values(), sizes)
    )
    guided = np.zeros((len(own), 0, 0))
    if "power_left" in outputs:
        guided = (outputs["power_left"] + outputs["power_right"]) / _size(case, "power_left", smooth)
    return Samples(own, stretch.parameter(ks[own]), values, scales, errors[own], guided)


def _size(case: Case, key: str, outputs: Outputs) -> Array:
    """What the tolerance is relative to, at each step and for each wave."""
    array = outputs[key]
    if key in (*AMPLITUDES, MATCHED, *DIRECTIONS):
        # An error in these is magnified in the shares of a wave that comes in at a slant.
        sines = [abs(np.sin(np.radians(w.angle_deg))) if isinstance(w, PlaneWave) else 1 for w in case.waves]
        return np.sqrt([sine or 1 for sine in sines])[:, None] * (np.degrees(1) if key in DIRECTIONS else 1)
    measure = np.abs(outputs["power_supplied" if key.startswith("power") else key])
    size = measure.reshape(*measure.shape[:2], -1).max(axis=2, initial=0)
    if key == "total":
        size = np.maximum(size, [0.1 if isinstance(wave, PointSource) else 1 for wave in case.waves])
    return np.where(size > 0, size, 1).reshape(*size.shape, *[1] * (array.ndim - 2))


def _round_cutoffs(stretch: Stretch, samples: Samples, tolerance: float) -> list[float]:
    """New steps between any two that differ in their number of modes, while that could hide an error.

    At a mode's cutoff the power has a kink, which a fit rounds off unseen by steps on either side.
    """
    order = np.argsort(samples.x)
    ks, guided = stretch.wavenumber(samples.x[order]), samples.guided[order]
    modes = np.isfinite(guided).any(axis=1).sum(axis=1)
    change = np.abs(np.diff(np.nansum(guided, axis=2), axis=0)).max(axis=1, initial=0)
    wide = np.diff(ks) > 4 * CLEARANCE * ks[1:]
    gaps = np.flatnonzero((np.diff(modes) != 0) & (change > tolerance / FRESH_MARGIN) & wide)
    return (ks[gaps, None] + np.diff(ks)[gaps, None] * GAP_SHARES).ravel().tolist()


def _least_sure(
    stretch: Stretch, samples: Samples, fit: Barycentric, rival: Barycentric | None, count: int
) -> list[float]:
    """New steps: on each line that has none, in the widest gap, and where the last two fits differ most."""
    edges = np.concatenate([[-1], np.sort(samples.x), [1]])
    widths, sizes = np.diff(edges), np.median(samples.sizes, axis=0)
    between = edges[:-1, None] + widths[:, None] * GAP_SHARES
    between[0], between[-1] = -1 + widths[0] * GAP_SHARES**4, 1 - widths[-1] * GAP_SHARES**4
    doubt = np.zeros(between.shape)
    for row, x in zip(doubt, between, strict=True):
        row[:] = (np.abs(fit(x, samples.values) - (rival or fit)(x, samples.values)) / sizes).max(axis=1)
    # The gaps' widths break ties, and keep steps from crowding where the rival alone was wrong.
    gaps = np.argsort(-widths * (doubt.max(axis=1) + 1e-300), kind="stable")
    by_doubt = between[gaps, doubt[gaps].argmax(axis=1)]
    widest = np.argmax(-np.diff(np.arccos(edges)))

    poles = fit.poles()
    nearest = np.abs(poles.real[:, None] - samples.x).min(axis=1)
    unseen = poles[(np.abs(poles.real) < 1) & (nearest > 2 * np.abs(poles.imag))]
    flanks = unseen.real + np.abs(unseen.imag) + CLEARANCE * 100
    chosen: list[float] = []
    taken = [stretch.low, stretch.high, *stretch.wavenumber(samples.x).tolist()]
    for x in [*flanks[: count - 1], by_doubt[0], between[widest, 1], *by_doubt[1:]]:
        k = float(stretch.wavenumber(x))
        clear = np.abs(np.array(taken + chosen) / k - 1).min() > min(
            CLEARANCE, (stretch.high / stretch.low - 1) / 1e3
        )
        if clear and abs(x) < 1 and len(chosen) < count:
            chosen.append(k)
    return chosen


def _result(case: Case, steps: Steps, parts: list[Part]) -> Result:
    ks = np.array(steps.wavenumbers)
    order = np.argsort([case.axis.value(k).real for k in ks.tolist()])
    for report in steps.reports:  # a step has its own, tighter tolerance
        if report.get("error_estimate", np.inf) <= case.tolerance:
            report["warnings"] = []
    result, fits = steps.result(order.tolist()), []
    for part in parts:
        assert part.fit is not None
        own = _samples(case, steps, part.stretch).steps
        fits.append(replace(part.fit, support=np.argsort(order)[own[part.fit.support]]))
        if part.error > case.tolerance:
            span = " and ".join(case.axis.describe(k, 10) for k in (part.stretch.low, part.stretch.high))
            result.report["warnings"].append(
                f"between {span}: the error is about {part.error:.1e}, above the tolerance "
                f"{case.tolerance:g}; stage: the rational fit; loosen the tolerance, or change the range"
            )
    result.report["error_estimate"] = max(result.report["error_estimate"], *(part.error for part in parts))
    result.report["spectrum"] = Spectrum([part.stretch for part in parts], fits).as_tree()
    result.report["solves"] = steps.rounds.done
    return result
