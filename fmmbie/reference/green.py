"""Fields of the row without its defect: the background Green's function (Algorithms 1 and 2)."""

import numpy as np

from fmmbie.numerics.arrays import Array
from fmmbie.problem.incident import PlaneWave
from fmmbie.reference.cell import Cell
from fmmbie.reference.floquet import BlochSum, ifb_rule
from fmmbie.reference.layers import joined
from fmmbie.reference.waves import incident, wavevector


class Green:
    """G^qp_α at every IFB node, for sources in cell 0.

    `value` and `flux`, of shape (nodes, sources), are the sources' free-space traces on the cell.
    """

    def __init__(self, cell: Cell, n: int, value: Array, flux: Array) -> None:
        self.cell, self._value, self._flux = cell, value, flux
        self.alphas, self.weights = ifb_rule(cell.k, cell.period, n)
        self._scattered = [cell.scatter(alpha, value, flux) for alpha in self.alphas] if value.size else []

    def regular_part(self, count: int) -> tuple[Array, Array]:
        """The value and the flux of G - Φ on cell 0 for the first `count` sources, each (nodes, count)."""
        flux = np.zeros_like(self._scattered[0][:, :count])
        for weight, term in zip(self.weights, self._scattered, strict=True):
            flux += weight * term[:, :count]
        return self.cell.ntd @ flux, flux

    def radiate(self, strengths: Array, first: int = 0, shift: float = 0) -> BlochSum:
        """The total field of the sources from `first` on, at `strengths`, moved `shift` to the right."""
        chosen = slice(first, first + len(strengths))
        scattered = np.array([term[:, chosen] @ strengths for term in self._scattered])
        value = scattered @ self.cell.ntd.T + self._value[:, chosen] @ strengths
        flux = scattered + self._flux[:, chosen] @ strengths
        weights = (self.weights * np.exp(-1j * self.alphas * shift))[:, None]
        return BlochSum(self.alphas, weights * value, weights * flux)


def diffract(cell: Cell, wave: PlaneWave) -> BlochSum:
    """What the row scatters of a plane wave: one quasi-periodic field."""
    unit, along = 2 * np.pi / cell.period, wavevector(cell.k, wave).real
    alpha = along - unit * round(along / unit)
    # The scattered field is quasi-periodic and outgoing by itself, so only the obstacle drives it.
    value = incident(cell.k, [wave], joined(cell.meshes)[0])[0]
    value[: len(cell.box)] = 0
    flux = cell.scatter(alpha, value, np.zeros_like(value))
    return BlochSum(np.array([alpha]), (cell.ntd @ flux).T, flux.T)
