"""The Green's function of a row without defects."""

from typing import Any

import numpy as np

from fmmbie.errors import InputError
from fmmbie.geometry.points import split_cells
from fmmbie.meshing.cost import predict_cost
from fmmbie.numerics import checks
from fmmbie.numerics.arrays import Array, groups
from fmmbie.problem.axis import Axis
from fmmbie.problem.incident import PointSource
from fmmbie.problem.structure import Structure
from fmmbie.solution.solution import Solution
from fmmbie.solution.solve import solve
from fmmbie.solution.statement import Statement

Dipoles = tuple[tuple[float, float] | None, ...]


class BackgroundGreen:
    """G(x; y), the total field at x of the source (i/4) H0(k|x - y|) beside the row of `structure`.

    Its defects are ignored. `x` and `y` are arrays (..., 2) that broadcast against each other, in any
    cells. All the sources of one call share a solve, which is kept for the next call with the same ones.
    """

    def __init__(
        self,
        structure: Structure,
        wavenumber: complex | None = None,
        tolerance: float = 1e-10,
        *,
        wavelength: float | None = None,
        frequency: float | None = None,
        speed: float | None = None,
        comm: Any = None,
        krylov: str = "auto",
    ) -> None:
        axis, value = Axis.given(wavenumber, wavelength, frequency, speed)
        statement = Statement(structure, axis.wavenumber(value))
        self._row, k = statement.without_defects().reduced()
        predict_cost(self._row, [], k, tolerance)
        self._arguments = k, tolerance
        self._options: dict[str, Any] = {"comm": comm, "krylov": krylov}
        self._last: Solution | None = None

    def __call__(self, x: Any, y: Any) -> Array:
        """G, shaped (...). It is NaN where x is y or inside a solid obstacle."""
        return self._evaluate(x, y, (None,), False)[..., 0]

    def gradient_x(self, x: Any, y: Any) -> Array:
        """∇ₓG, shaped (..., 2)."""
        return self._evaluate(x, y, (None,), True)[..., 0, :]

    def gradient_y(self, x: Any, y: Any) -> Array:
        """The gradient in the source's position, shaped (..., 2): the fields of two dipoles."""
        return self._evaluate(x, y, ((1.0, 0.0), (0.0, 1.0)), False)

    def _evaluate(self, x: Any, y: Any, dipoles: Dipoles, gradient: bool) -> Array:
        try:
            target, source = np.broadcast_arrays(checks.plane_points("x", x), checks.plane_points("y", y))
        except InputError:
            raise
        except ValueError:
            raise InputError(
                "y", "its shape does not broadcast against that of x; give matching arrays"
            ) from None
        result = np.empty((target.size, len(dipoles), *(2,) * gradient), complex)
        if target.size:
            # G is periodic, so each source is moved to cell 0, and its targets with it.
            period = self._row.period
            (home, local), (cell, offset) = (
                split_cells(source.ravel(), period),
                split_cells(target.ravel(), period),
            )
            sources, which = np.unique(local, return_inverse=True)
            waves = tuple(
                PointSource((z.real, z.imag), dipole) for z in sources.tolist() for dipole in dipoles
            )
            if self._last is None or self._last.waves != waves:
                self._last = solve(self._row, waves, *self._arguments, **self._options)
            moved = offset + (cell - home) * period
            points, place = np.unique(moved, return_inverse=True)
            for _, pairs in groups(place // max(1, 2**20 // len(waves))):
                first, last = place[pairs].min(), place[pairs].max() + 1
                values = self._last.evaluate(
                    np.column_stack([points.real, points.imag])[first:last], gradient
                )
                table = values.gradient if values.gradient is not None else values.total
                result[pairs] = table.reshape(len(sources), len(dipoles), *table.shape[1:])[
                    which[pairs], :, place[pairs] - first
                ]
        return result.reshape(*target.shape, *result.shape[1:])
