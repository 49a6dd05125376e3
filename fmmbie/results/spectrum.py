"""The rational fits of an adaptive sweep, which give its outputs anywhere in its range."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy.special import sindg

from fmmbie.errors import InputError
from fmmbie.numerics.arrays import EPSILON, Array, groups
from fmmbie.numerics.rational import Barycentric
from fmmbie.problem.axis import NAMES, Axis
from fmmbie.results.outputs import GUIDED, SHARED, SIDES, Outputs, nothing

BY_MODE = [f"power_{side}" for side in GUIDED]
MATCHED = "matched_amplitude"  # the transmitted one, times the root of its medium's n/ρ over the incident's
LINE_WIDTHS = np.tan(np.linspace(-1.55, 1.55, 61))  # from a line's centre: even steps of its phase
DRAWN = 400  # points on each stretch, besides those on its lines


@dataclass(frozen=True)
class Stretch:
    """The wavenumbers from `low` to `high`, which lie between the branch points `left` and `right`.

    k = left + (right - left) sin² t takes the root out at both. Then t is scaled to an x in [-1, 1].
    """

    low: float
    high: float
    left: float
    right: float

    def wavenumber(self, x: Any) -> Array:
        start, stop = self._angle(np.array([self.low, self.high]))
        return self.left + (self.right - self.left) * np.sin(start + (stop - start) * (x + 1) / 2) ** 2

    def parameter(self, k: Any) -> Array:
        """x. For a complex k, it is the x that is reached by going straight down from the real axis."""
        start, stop = self._angle(np.array([self.low, self.high]))
        return 2 * (self._angle(k) - start) / (stop - start) - 1

    def _angle(self, k: Any) -> Array:
        rising, falling = np.sqrt(k - self.left), np.sqrt(self.right - k)
        return np.arctan(rising / falling) if np.iscomplexobj(k) else np.arctan2(rising, falling)


def fitted(outputs: Outputs) -> Outputs:
    """The outputs that are smooth in x. The shares of the power follow from them."""
    derived = (*SHARED, *NAMES, *SIDES, "absorbed")
    kept = {key: array for key, array in outputs.items() if key not in derived}
    kept |= {key: np.nan_to_num(kept[key]) for key in BY_MODE if key in kept}
    if "orders" in outputs:
        amplitude = outputs["transmitted_amplitude"]
        plain = np.abs(amplitude) ** 2 * _slant(outputs, "transmitted")
        admittance = np.divide(outputs["transmitted"], plain, out=np.zeros_like(plain), where=plain > 0)
        kept[MATCHED] = amplitude * np.sqrt(admittance)
    return kept


@dataclass(frozen=True)
class Spectrum:
    stretches: list[Stretch]  # ascending, and end to end
    fits: list[Barycentric]  # whose supports are steps of the sweep

    def as_tree(self) -> list[dict[str, Any]]:
        return [
            asdict(stretch)
            | {"steps": fit.support.tolist(), "weights": [[w.real, w.imag] for w in fit.weights.tolist()]}
            for stretch, fit in zip(self.stretches, self.fits, strict=True)
        ]

    @classmethod
    def from_tree(cls, tree: list[dict[str, Any]], outputs: Outputs) -> "Spectrum":
        stretches = [Stretch(own["low"], own["high"], own["left"], own["right"]) for own in tree]
        fits = []
        for stretch, own in zip(stretches, tree, strict=True):
            nodes = stretch.parameter(outputs["wavenumber"][own["steps"]])
            fits.append(Barycentric(np.array(own["steps"]), nodes, np.array(own["weights"]) @ [1, 1j]))
        return cls(stretches, fits)

    def at(self, values: Array, outputs: Outputs, axis: Axis) -> Outputs:
        """The outputs of a sweep over these `values`, from those of the steps that were solved."""
        ks = np.array([axis.wavenumber(value) for value in values.tolist()], float)
        low, high = self.stretches[0].low, self.stretches[-1].high
        outside = (ks < low * (1 - 4 * EPSILON)) | (ks > high * (1 + 4 * EPSILON))
        if outside.any():
            span = " to ".join(f"{end:g}" for end in sorted(axis.value(k).real for k in (low, high)))
            raise InputError(
                axis.name, f"is {values[outside][0]:g}, but the sweep covers {span}; keep to that"
            )
        smooth, inside = fitted(outputs), ks.clip(low, high)
        found = {
            key: nothing((len(ks), *array.shape[1:]), complex if np.iscomplexobj(array) else float)
            for key, array in smooth.items()
        }
        for i, these in groups(np.searchsorted([stretch.high for stretch in self.stretches], inside)):
            for key, array in smooth.items():
                fit = self.fits[i](self.stretches[i].parameter(inside[these]), array)
                found[key][these] = fit if np.iscomplexobj(array) else fit.real
        found |= {key: outputs[key] for key in SHARED if key in outputs} | {
            "wavenumber": ks,
            axis.name: values,
        }
        if "orders" in found:
            found |= _shares(found, found.pop(MATCHED))
        return found

    def drawn(self) -> Array:
        """Ascending wavenumbers at which a curve shows every line."""
        ks = []
        for stretch, fit in zip(self.stretches, self.fits, strict=True):
            poles = fit.poles()[:, None]
            x = np.append(np.linspace(-1, 1, DRAWN), poles.real + poles.imag * LINE_WIDTHS)
            ks.append(stretch.wavenumber(x[np.abs(x) <= 1]).clip(stretch.low, stretch.high))
        return np.unique(np.concatenate(ks))


def _slant(outputs: Outputs, side: str) -> Array:
    """The sine of each order's direction over the incident wave's; 0 where it does not propagate."""
    incident = np.abs(sindg(outputs["angle_deg"]))[:, None]
    sines = np.nan_to_num(np.abs(sindg(outputs[f"{side}_deg"])))
    return np.divide(sines, incident, out=np.ones_like(sines), where=incident != 0)


def _shares(outputs: Outputs, matched: Array) -> Outputs:
    """In the incident wave's own medium, an order carries its amplitude squared times its slant."""
    amplitudes = zip(SIDES, (outputs["reflected_amplitude"], matched), strict=True)
    shares = {side: np.abs(amplitude) ** 2 * _slant(outputs, side) for side, amplitude in amplitudes}
    carried = np.nansum(list(shares.values()), axis=(0, -1))
    return shares | {"absorbed": np.where(np.isnan(outputs["angle_deg"]), np.nan, 1 - carried)}
