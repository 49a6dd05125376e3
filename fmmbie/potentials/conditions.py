"""Boundary conditions, each with its integral equation.

All use Green's representation u = u_inc + D[φ] - S[ψ], with the traces φ = u and ψ = ∂u/∂ν from
outside. That expression vanishes inside the obstacle, and each equation asks a combination of its
inner traces to vanish. The combination is one that only the zero field satisfies, so there are no
spurious resonances.

An unknown is either a value φ or a flux wψ, and an equation tests either a value or w times a normal
derivative, where w is the node's weight. Every matrix entry is then free of units and of order one,
however small the panels.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from fmmbie import checks
from fmmbie.arrays import Array
from fmmbie.errors import InputError

# The hypersingular part of Burton and Miller's equation is weighted by this many panel lengths.
# That keeps it bounded on any mesh, and is large enough to lift the interior resonances.
HYPERSINGULAR_WEIGHT = 0.01
# Beside values, fluxes are scaled up by this, so that a skeleton keeps as many digits of both.
FLUX_SCALE = 32


@dataclass(frozen=True)
class Nodes:
    """What a condition needs to know of the mesh; each array has one entry for each node."""

    weight: Array
    panel_length: Array  # zero on the panels of a corner
    perimeter: float


@dataclass(frozen=True)
class Medium:
    """One side of a boundary. The four arrays broadcast to (nodes, unknowns to a node).

    Unknown j radiates `charge[j] Φ + dipole[j] ∂Φ/∂ν(y)`, and equation i tests
    `value[i] u + slope[i] ∂u/∂ν(x)`, both with the wavenumber `index` times k.
    """

    index: complex
    charge: Array
    dipole: Array
    value: Array
    slope: Array


class Condition(ABC):
    fluxes: ClassVar[tuple[bool, ...]]  # for each unknown and equation at a node: is it scaled by w?

    @abstractmethod
    def outside(self, k: complex, nodes: Nodes) -> Medium: ...

    def inside(self, nodes: Nodes) -> Medium | None:
        return None

    @property
    def refraction(self) -> complex:
        """The wavenumber inside over the wavenumber outside; zero for a solid obstacle."""
        return 0

    @property
    def source_strength(self) -> complex:
        """The factor on a point source inside, which keeps Green's function symmetric."""
        return 0

    @property
    def lossless(self) -> bool:
        return True

    @property
    def binds_waves(self) -> bool:
        """Whether a row of such obstacles can guide a wave."""
        return True

    @property
    def surface_wavenumber(self) -> float:
        """A rate of change along the boundary that the condition itself sets."""
        return 0.0

    def corner_exponent(self, turn: float) -> float:
        """The least Re λ of the terms r^λ at a corner where the tangent turns by this angle."""
        return np.pi / (np.pi + turn)


@dataclass(frozen=True)
class Soft(Condition):
    """u = 0, by (½ + D' - iηS) ψ = ∂u_inc/∂ν - iη u_inc."""

    fluxes = (True,)

    def outside(self, k: complex, nodes: Nodes) -> Medium:
        eta = max(abs(k), np.pi / nodes.perimeter)
        w = nodes.weight[:, None]
        return Medium(1, np.array(-1), np.array(0), -1j * eta * w, w)

    @property
    def binds_waves(self) -> bool:
        return False


@dataclass(frozen=True)
class Impedance(Condition):
    """∂u/∂ν + iλu = 0 for λ = `impedance`, by Burton and Miller's combination u + ic ∂u/∂ν."""

    impedance: complex
    fluxes = (False,)

    def __post_init__(self) -> None:
        impedance = checks.complex_number("impedance", self.impedance)
        if impedance.real < 0:
            raise InputError("impedance", "has a negative real part, which is gain; use Re >= 0")
        checks.settle(self, impedance=impedance)

    def outside(self, k: complex, nodes: Nodes) -> Medium:
        w, c = nodes.weight[:, None], HYPERSINGULAR_WEIGHT * nodes.panel_length[:, None]
        # Under a large impedance the value is small, so the unknown is a multiple of it.
        w = w / max(1, abs(self.impedance) * nodes.perimeter / 100)
        return Medium(1, 1j * self.impedance * w, w, np.array(1), 1j * c)

    @property
    def lossless(self) -> bool:
        return self.impedance.real == 0

    @property
    def surface_wavenumber(self) -> float:
        # A reactive surface with Im λ < 0 carries a wave of its own.
        return max(0.0, -self.impedance.imag - self.impedance.real)


@dataclass(frozen=True)
class Hard(Condition):
    """∂u/∂ν = 0."""

    fluxes = (False,)

    def outside(self, k: complex, nodes: Nodes) -> Medium:
        return Impedance(0).outside(k, nodes)


@dataclass(frozen=True)
class Penetrable(Condition):
    """Wavenumber `index` · k inside; u and ∂u/∂ν over the `density` are continuous.

    Müller's equations: the outer and inner representations are added, so that their hypersingular
    parts cancel.
    """

    index: complex
    density: complex = 1.0
    fluxes = (False, True)

    def __post_init__(self) -> None:
        index = checks.complex_number("index", self.index)
        density = checks.complex_number("density", self.density)
        if index == 0 or index.real < 0 or index.imag < 0:
            raise InputError("index", f"is {index:g}; use Re >= 0 and Im >= 0 (loss is positive), not both 0")
        if density in (0, -1):
            raise InputError("density", f"is {density.real:g}, where the problem is ill posed; change it")
        checks.settle(self, index=index, density=density)

    def outside(self, k: complex, nodes: Nodes) -> Medium:
        w = nodes.weight[:, None]
        return Medium(1, np.array([0, -1 / FLUX_SCALE]), w * [1, 0], np.array([1, 0]), w * [0, FLUX_SCALE])

    def inside(self, nodes: Nodes) -> Medium:
        w = nodes.weight[:, None]
        charge = np.array([0, self.density / FLUX_SCALE])
        return Medium(self.index, charge, w * [-1, 0], np.array([1, 0]), w * [0, FLUX_SCALE])

    @property
    def refraction(self) -> complex:
        return self.index

    @property
    def source_strength(self) -> complex:
        return self.density

    @property
    def lossless(self) -> bool:
        return (self.index**2).imag == 0 and self.density.imag == 0

    def corner_exponent(self, turn: float) -> float:
        """From sin(πλ) = ±μ sin(λ turn), μ = (ρ - 1)/(ρ + 1). In a metal, Re λ may be nearly 0."""
        mu, usual = (
            (self.density - 1) / (self.density + 1) * np.array([[1], [-1]]),
            super().corner_exponent(turn),
        )
        if self.density.real >= 0:
            return usual
        reach = 1 + 1.5 * np.log(abs(mu[0, 0])) / (np.pi - turn)
        root = (np.linspace(0.02, 1, 8)[:, None] + 1j * reach * np.linspace(-1, 1, 30)).ravel() + 0 * mu
        with np.errstate(all="ignore"):
            for _ in range(60):  # Newton's method, with the root λ = 0 divided out
                value = np.sin(np.pi * root) - mu * np.sin(turn * root)
                step = 1 / (
                    (np.pi * np.cos(np.pi * root) - mu * turn * np.cos(turn * root)) / value - 1 / root
                )
                root -= np.nan_to_num(step)
        return float(np.abs(root.real)[~(np.abs(step) > 1e-9)].min(initial=usual))
