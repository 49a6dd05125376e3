"""The incident field and its flux."""

from collections.abc import Sequence

import numpy as np

from fmmbie.numerics.arrays import Array
from fmmbie.problem.incident import PlaneWave, PointSource
from fmmbie.reference.layers import dot, radial

Wave = PlaneWave | PointSource


def wavevector(k: float, wave: PlaneWave) -> complex:
    """k (cos θ - i sin θ)."""
    return k * np.exp(-1j * np.radians(wave.angle_deg))


def incident(
    k: float, waves: Sequence[Wave], points: Array, along: Array | None = None
) -> tuple[Array, Array]:
    """Each wave at `points`, and its derivative `along` a vector at each; both are (points, waves)."""
    along = np.zeros_like(points) if along is None else along
    value, flux = np.empty((2, len(points), len(waves)), complex)
    for i, wave in enumerate(waves):
        if isinstance(wave, PlaneWave):
            vector = np.array(wavevector(k, wave))
            value[:, i] = np.exp(1j * dot(vector, points))
            flux[:, i] = 1j * dot(vector, along) * value[:, i]
        else:
            gap = points - complex(*wave.position)
            value[:, i], slope = radial(k, np.where(gap == 0, np.nan, np.abs(gap)))
            flux[:, i] = -slope * dot(gap, along)
    return value, flux
