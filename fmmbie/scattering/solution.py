"""A solved problem: its field at any points, its far field, its power, and what it cost."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np

from fmmbie import checks, limits, memory, threads
from fmmbie._version import VERSION
from fmmbie.arrays import EPSILON, Array, chunks
from fmmbie.errors import AccuracyWarning, InputError
from fmmbie.parallel import Team
from fmmbie.scattering import energy, state
from fmmbie.scattering.account import REMEDIES, Account, Report
from fmmbie.scattering.energy import Efficiencies, Power
from fmmbie.scattering.field import Field
from fmmbie.scattering.incident import Incident, PointSource
from fmmbie.scattering.row import RowField
from fmmbie.scattering.scene import check_range
from fmmbie.scattering.structure import Structure
from fmmbie.work import Work

VALUES_TO_A_TASK = 2**21


@dataclass(frozen=True)
class Values:
    total: Array  # (waves, ...)
    gradient: Array | None  # (waves, ..., 2)
    error_estimate: float


class Solution:
    """Made by `solve` or `load`. Under MPI every rank must make the same calls, and gets the whole answer.

    Arrays have a first axis over the waves if `solve` was given a list of them.
    """

    def __init__(self, field: Field, account: Account, work: Work) -> None:
        self._field, self._account, self._work = field, account, work
        self._scene = field.scene
        self._error = self._warned = 0.0
        self._profile = work.profile()
        sizes = self._scene.illumination.sizes
        self._judge({account.cause: account.error / sizes, "grazing": self._grazing / sizes})

    @property
    def structure(self) -> Structure:
        return self._scene.structure

    @property
    def waves(self) -> tuple[Incident, ...]:
        return self._scene.illumination.waves

    @property
    def wavenumber(self) -> complex:
        k = self._scene.k
        return k if k.imag else k.real

    @property
    def tolerance(self) -> float:
        return self._account.tolerance

    @property
    def report(self) -> Report:
        """The solve and all the evaluations since."""
        packet = self._field.packet if isinstance(self._field, RowField) else None
        return Report(
            VERSION, self._work.team.size, self._account.krylov, self._scene.unknowns, len(packet.rule) if packet else 0,
            self._account.iterations, self._error, dict(self._work.seconds), self._profile,
        )  # fmt: skip

    def __call__(self, points: Any) -> Array:
        """The total field at points (..., 2). It is NaN inside a solid obstacle and at the wave's own source."""
        return self._shaped(self.evaluate(points).total)

    def gradient(self, points: Any) -> Array:
        """Its x and y derivatives, along a last axis. They are also NaN at a corner."""
        return self._shaped(self.evaluate(points, gradient=True).gradient)

    def evaluate(self, points: Any, gradient: bool = False) -> Values:
        """The field and, if asked, its gradient, with their error estimate. The axis of waves is always kept."""
        z = checks.plane_points("points", points)
        if z.size > limits.MOST_POINTS:
            raise InputError("points", f"there are {z.size:,}; give at most {limits.MOST_POINTS:,} at a time")
        check_range("points", z, self.structure, self._scene.k, limits.FARTHEST_ABOVE)
        depth = (1 + 2 * gradient) * len(self.waves)
        memory.require(48 * depth * z.size * self._work.neighbours, "points", "the field at so many points")
        flat, values = z.ravel(), np.empty((1 + 2 * gradient, z.size, len(self.waves)), complex)
        with self._timed("evaluation"):
            # Sorted along the row, a task's points share their cells.
            order = np.argsort(flat.real, kind="stable")
            tasks = [
                order[part]
                for part in chunks(z.size, min(VALUES_TO_A_TASK / depth, -(-z.size // self._work.team.size)))
            ]
            done = self._work.map(
                lambda these: self._field.values(*self._scene.atlas.locate(flat[these]), gradient), tasks
            )
            for these, part in zip(tasks, done, strict=True):
                values[:, these] = part
            for number, wave in enumerate(self.waves):
                if isinstance(wave, PointSource):
                    values[:, flat == complex(*wave.position), number] = complex(np.nan, np.nan)
            if np.isinf(values).any():
                raise InputError(
                    "points", "a damped plane wave overflows this far upstream; move them closer"
                )
            error = self._judge(self._errors_at(flat, values))
        total, *slopes = values.swapaxes(1, 2).reshape(len(values), len(self.waves), *z.shape)
        return Values(total, np.stack(slopes, axis=-1) if gradient else None, error)

    def far_field(self, degrees: Any) -> Array:
        """u∞ at these angles from the +x axis, where the outgoing field is about exp(ikr) u∞ / √r."""
        angles = checks.reals("far_field_deg", degrees)
        self._need_real("far_field_deg")
        with self._timed("far field"):
            pattern, grazing = self._field.far_field(np.fmod(angles.ravel(), 360), self._work)
            # A charge's far field is 1/√(8πk) where its near field is some 0.1.
            sizes = np.abs(pattern).max(axis=0, initial=0)
            sizes, known = (
                np.where(sizes > 0, sizes, np.inf),
                self._account.error / np.sqrt(8 * np.pi * self._scene.k.real),
            )
            phase = np.full(len(sizes), EPSILON * self._scene.k.real * self._extent)
            self._judge(
                {
                    self._account.cause: known / np.maximum(sizes, known / self.tolerance),
                    "grazing": grazing / sizes,
                    "phase": phase,
                }
            )
        return self._shaped(pattern.T.reshape(len(self.waves), *angles.shape))

    def efficiencies(self) -> list[Efficiencies | None]:
        """For each plane wave, the shares of its power in the orders of the row without defects; else None."""
        self._need_real("efficiencies")
        with self._timed("far field"):
            return energy.efficiencies(self._field)

    def power(self) -> list[Power | None]:
        """For each point source and guided wave, where its power goes; None for a plane wave."""
        self._need_real("power")
        with self._timed("far field"):
            found = energy.power(self._field, self._work)
            sizes = 2.5 * self._scene.illumination.sizes * np.minimum(1, 10 * self._scene.illumination.sizes)
            misses = [
                abs(p.imbalance) / max(p.supplied, size) if p else 0.0
                for p, size in zip(found, sizes, strict=True)
            ]
            self._judge({"energy balance": np.array(misses)})
        return found

    def state(self) -> dict[str, Any]:
        """All that is needed to evaluate again, as nested dictionaries of arrays, numbers and strings."""
        return state.pack(self._field, self._account, dict(self._work.seconds))

    @classmethod
    def from_state(cls, tree: dict[str, Any], comm: Any = None) -> "Solution":
        field, account, seconds = state.unpack(tree)
        work = Work(Team.of(comm))
        work.seconds.update(seconds)
        return cls(field, account, work)

    @property
    def _grazing(self) -> Array:
        return (
            self._field.sensitivity.grazing
            if isinstance(self._field, RowField)
            else np.zeros(len(self.waves))
        )

    @property
    def _extent(self) -> float:
        """How far from the origin anything radiates."""
        layout, sources = self._scene.layout, self._scene.illumination.sources
        places = [
            layout.cells * layout.period,
            sources.cell * layout.period + sources.poles.points.z,
            self._scene.atlas.bounds.ravel(),
        ]
        return float(np.abs(np.concatenate(places)).max(initial=0))

    def _errors_at(self, z: Array, values: Array) -> dict[str, Array]:
        """The solve's own error and the floors that rounding the inputs sets, relative to each wave's size."""
        scene, account, period = self._scene, self._account, self.structure.period
        magnitude = np.nan_to_num(np.abs(values[0]))
        sizes = np.maximum(scene.illumination.sizes, magnitude.max(axis=0, initial=0))
        phase = EPSILON * abs(scene.k) / 2 * (np.abs(z)[:, None] * magnitude).max(axis=0, initial=0)
        if isinstance(self._field, RowField):
            phase += self._field.sensitivity.drift * (np.abs(z).max(initial=0) + self._extent) / period
        # An error is made where the wave is strongest, and the transform spreads it.
        ends = np.round(np.array([z.real.min(), z.real.max()]) / period) if len(z) else np.zeros(0)
        error = account.error * scene.swell(
            np.concatenate([ends * scene.layout.periodic, scene.layout.cells])
        ).max(axis=0, initial=1)
        errors = {
            account.cause: error / sizes,
            "phase": phase / sizes,
            "grazing": self._grazing * (1 + np.abs(z.imag).max(initial=0) / period) / sizes,
        }
        if len(values) > 1 and len(z):
            slopes = np.nan_to_num(np.abs(values[1:])).max(axis=(0, 1))
            rough, rounded = self._field.differentiation(z[np.isfinite(values[1:]).any(axis=(0, 2))])
            errors["gradient"] = (rough * error + rounded * EPSILON * sizes) / np.where(
                slopes > 0, slopes, np.inf
            )
        return errors

    def _judge(self, errors: dict[str, Array]) -> float:
        """Record the largest of these relative errors, and warn if it is news that it misses the tolerance."""
        worst = {cause: float(np.max(error, initial=0)) for cause, error in errors.items()}
        cause = max(worst, key=lambda name: worst[name])
        error = self._work.agree(worst[cause])
        self._error = max(self._error, error)
        if error > max(self.tolerance, 2 * self._warned):
            self._warned = error
            message = (
                f"the error is about {error:.1e}, above the tolerance {self.tolerance:g}; {REMEDIES[cause]}"
            )
            warnings.warn(message, AccuracyWarning, stacklevel=_depth())
        return error

    def _need_real(self, key: str) -> None:
        if self._scene.k.imag:
            raise InputError(
                key, "needs a real wavenumber, since with Im k > 0 nothing gets far; remove one of the two"
            )

    def _shaped(self, array: Any) -> Array:
        return array[0] if self._account.single else array

    @contextmanager
    def _timed(self, stage: str) -> Iterator[None]:
        start = perf_counter()
        with threads.limit(self._work.threads_for(self._scene.unknowns)), self._work.stage(stage):
            yield
        self._work.seconds["total"] += perf_counter() - start
        self._profile = self._work.profile()


def _depth() -> int:
    """How many calls up the first one from outside this package is."""
    frame, depth = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "fmmbie":
        frame, depth = frame.f_back, depth + 1
    return depth
