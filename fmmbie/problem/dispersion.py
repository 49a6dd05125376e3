"""Materials whose index depends on the wavelength, in the forms of the refractiveindex.info database.

Wavelengths are in micrometres here, as they are there.
"""

import cmath
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fmmbie.errors import InputError
from fmmbie.numerics import checks
from fmmbie.problem.materials import Material, Penetrable
from fmmbie.runtime.checkpoint import digest

MICROMETRES = {"nm": 1e-3, "um": 1.0, "mm": 1e3, "m": 1e6}
MOST_COEFFICIENTS = {1: 17, 2: 17, 3: 17, 4: 17, 5: 11, 6: 11, 7: 6, 8: 4, 9: 6}  # by formula
HERZBERGER_POLE = 0.028  # µm², part of formula 7
ROUNDING = 1e-14  # a change of units may put a table's own end this far outside it


@dataclass(frozen=True)
class Tabulated:
    """Linear between the ascending `wavelengths`."""

    wavelengths: tuple[float, ...]
    values: tuple[float, ...]

    def __call__(self, wavelength: float) -> complex:
        return float(np.interp(wavelength, self.wavelengths, self.values))


@dataclass(frozen=True)
class Formula:
    """n by formula `number` of the database, between the two `wavelengths`. Absent coefficients are 0."""

    number: int
    coefficients: tuple[float, ...]
    wavelengths: tuple[float, float]

    def __call__(self, x: float) -> complex:
        c = [*self.coefficients, *[0.0] * MOST_COEFFICIENTS[self.number]]

        def terms(first: int, width: int, stop: int = len(self.coefficients)) -> list[list[float]]:
            """A term with the factor 0 is padding, whose pole must not count."""
            return [c[i : i + width] for i in range(first, stop, width) if c[i]]

        match self.number:
            case 1:  # Sellmeier
                return cmath.sqrt(1 + c[0] + sum(a * x**2 / (x**2 - b**2) for a, b in terms(1, 2)))
            case 2:  # Sellmeier, with the poles squared already
                return cmath.sqrt(1 + c[0] + sum(a * x**2 / (x**2 - b) for a, b in terms(1, 2)))
            case 3:  # polynomial
                return cmath.sqrt(c[0] + sum(a * x**b for a, b in terms(1, 2)))
            case 4:  # the database's own
                poles = sum(a * x**b / (x**2 - base**power) for a, b, base, power in terms(1, 4, 9))
                return cmath.sqrt(c[0] + poles + sum(a * x**b for a, b in terms(9, 2)))
            case 5:  # Cauchy
                return c[0] + sum(a * x**b for a, b in terms(1, 2))
            case 6:  # gases
                return 1 + c[0] + sum(a / (b - x**-2) for a, b in terms(1, 2))
            case 7:  # Herzberger
                pole = 1 / (x**2 - HERZBERGER_POLE)
                return c[0] + c[1] * pole + c[2] * pole**2 + c[3] * x**2 + c[4] * x**4 + c[5] * x**6
            case 8:  # retro
                ratio = c[0] + c[1] * x**2 / (x**2 - c[2]) + c[3] * x**2  # (n² - 1) / (n² + 2)
                return cmath.sqrt((1 + 2 * ratio) / (1 - ratio))
        return cmath.sqrt(c[0] + c[1] / (x**2 - c[2]) + c[3] * (x - c[4]) / ((x - c[4]) ** 2 + c[5]))


@dataclass(frozen=True, repr=False)
class Dispersive(Material):
    """A penetrable material of index `n` + i`k`. Made by `load_material`."""

    name: str
    n: Tabulated | Formula
    k: Tabulated | None
    unit: str  # the problem's unit of length
    density: complex | None = 1.0  # None stands for the index squared, as for light with H along the rods

    def index(self, wavelength: Any) -> complex:
        """At a wavelength in the vacuum, in the problem's unit."""
        scale = MICROMETRES[self.unit]
        x = checks.positive("wavelength", wavelength) * scale
        low = max(curve.wavelengths[0] for curve in self._curves)
        high = min(curve.wavelengths[-1] for curve in self._curves)
        if not low * (1 - ROUNDING) <= x <= high * (1 + ROUNDING):
            covered = f"{self.name} covers only {low / scale:.6g} to {high / scale:.6g} {self.unit}"
            remedy = "keep to that range, check unit, or use another file"
            raise InputError("wavelength", f"is {x / scale:.6g} {self.unit}, but {covered}; {remedy}")
        try:
            index = self.n(x) + 1j * (self.k(x) if self.k else 0)
        except (ZeroDivisionError, OverflowError):
            index = complex(math.nan)
        if not (cmath.isfinite(index) and index.real >= 0 and index.imag >= 0 and index):
            where = f"at {x / scale:.6g} {self.unit}"
            raise InputError("material", f"{self.name} gives the index {index:g} {where}; correct the file")
        return index

    def at(self, wavenumber: complex) -> Penetrable:
        if wavenumber.imag:
            raise InputError("wavenumber", f"is complex, where {self.name} has no index; make it real")
        index = self.index(math.tau / wavenumber.real)
        return Penetrable(index, index * index if self.density is None else self.density)

    @property
    def kinks(self) -> list[float]:
        """The wavenumbers of the tables' rows, where the index is not smooth."""
        tables = [curve for curve in self._curves if isinstance(curve, Tabulated)]
        return [math.tau * MICROMETRES[self.unit] / x for table in tables for x in table.wavelengths]

    @property
    def refraction(self) -> complex:
        """It has no one value. Before `at` gives one, it is asked only whether waves enter."""
        return math.nan

    @property
    def _curves(self) -> list[Tabulated | Formula]:
        return [self.n, self.k] if self.k else [self.n]

    def __repr__(self) -> str:
        return f"<Dispersive {self.name} in {self.unit}, density {self.density}, {digest(self.n, self.k)}>"
