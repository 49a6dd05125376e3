"""The quasi-periodic problem in one cell (section 3.2), with u(x + L e₁) = exp(iαL) u(x)."""

import finufft
import numpy as np

from fmmbie.errors import InputError
from fmmbie.geometry.shapes import Rectangle
from fmmbie.numerics.arrays import Array
from fmmbie.problem.structure import Obstacle
from fmmbie.reference.layers import divide, neumann_to_dirichlet
from fmmbie.reference.mesh import discretise
from fmmbie.reference.parameters import Parameters

NUFFT_ERROR_PER_ORDER = 2e-16  # a little above the least that FINUFFT accepts
NUFFT_LEAST_ERROR = 1e-14  # and this is the least for a few orders


class Cell:
    """Cell 0 between y = ±H, and all that does not depend on α. Nodes run box first, then obstacle."""

    def __init__(self, obstacle: Obstacle, period: float, k: float, parameters: Parameters) -> None:
        self.k, self.period, self.H = k, period, parameters.H
        self.box = discretise(Obstacle(Rectangle((period, 2 * self.H))), parameters.N)
        self.obstacle = discretise(obstacle, parameters.M, hole=True)
        self.meshes = [self.box, self.obstacle]

        # Opposite sides are listed in the same direction, so that their nodes pair up.
        bottom, self.right, top, left = (np.flatnonzero(self.box.arc == side) for side in range(4))
        self.bottom, self.top, self.left = bottom, top[::-1], left[::-1]
        self.x, self.dx = self.box.points[bottom].real, self.box.weight[bottom]

        # The paper leaves J0 open. This is the highest order that the widest step resolves.
        highest = int(period / self.dx.max() / 2)
        if highest <= k * period / (2 * np.pi):
            raise InputError("N", f"is {parameters.N}, too few to resolve the propagating orders; raise it")
        self.orders = np.arange(-highest, highest + 1)
        self._eps = max(NUFFT_LEAST_ERROR, NUFFT_ERROR_PER_ORDER * len(self.orders))

        self.ntd = neumann_to_dirichlet(k, self.meshes)
        self._identity = np.eye(len(self))

    def __len__(self) -> int:
        return len(self.box) + len(self.obstacle)

    def wavevectors(self, alpha: Array | float) -> tuple[Array, Array]:
        """α_l = α + 2πl/L and β_l = √(k² - α_l²) with Im β_l ≥ 0; each is (..., orders)."""
        along = np.add.outer(alpha, 2 * np.pi / self.period * self.orders)
        return along, np.sqrt((self.k - along) * (self.k + along) + 0j)

    def rayleigh_coefficients(self, alphas: Array, values: Array) -> Array:
        """(1/L) ∫ u exp(-iα_l x) dx, (alphas, orders), from `values` (alphas, x) on the top or bottom."""
        terms = np.ascontiguousarray(values * np.exp(-1j * np.outer(alphas, self.x)) * self.dx / self.period)
        angles = 2 * np.pi / self.period * self.x
        return finufft.nufft1d1(angles, terms, len(self.orders), isign=-1, eps=self._eps, nthreads=1)

    def dirichlet_to_neumann(self, alpha: float) -> Array:
        """B_α[j, m] = (i/L) w_j w_m Σ_l β_l exp(iα_l (x_j - x_m)): outgoing value to flux on y = ±H."""
        angles = 2 * np.pi / self.period * np.subtract.outer(self.x, self.x)
        sums = finufft.nufft1d2(
            angles.ravel(), self.wavevectors(alpha)[1], isign=1, eps=self._eps, nthreads=1
        )
        scale = self.dx * np.exp(1j * alpha * self.x)
        return 1j / self.period * np.outer(scale, scale.conj()) * sums.reshape(angles.shape)

    def scatter(self, alpha: float, value: Array, flux: Array) -> Array:
        """The flux that, added to a given field, makes it quasi-periodic, outgoing and zero on the obstacle.

        It solves (P_α N - Q_α) φ = Q_α flux - P_α value. All three arrays are (nodes, fields).
        """
        phase, dtn = np.exp(1j * alpha * self.period), self.dirichlet_to_neumann(alpha)

        def conditions(value: Array, flux: Array) -> Array:
            walls = [value[self.right] - phase * value[self.left], flux[self.right] + phase * flux[self.left]]
            ends = [dtn @ value[side] - flux[side] for side in (self.bottom, self.top)]
            return np.vstack([*walls, *ends, value[len(self.box) :]])

        return divide(conditions(self.ntd, self._identity), -conditions(value, flux))
