"""The layer potentials that an equation puts on panels, on either side of them."""

from dataclasses import dataclass

import numpy as np

from fmmbie.geometry.panels import ORDER, Panels
from fmmbie.numerics.arrays import Array
from fmmbie.potentials.equations import Coefficients, Equation, Nodes
from fmmbie.potentials.kernels import Functionals
from fmmbie.potentials.split import INSIDE, OUTSIDE, close_weights


@dataclass(frozen=True)
class Side:
    """One medium's part in the equations. Each unknown has a source and a test, node after node."""

    k: complex
    limit: int  # where the medium's representation vanishes, and is tested
    panels: Panels
    sources: Functionals
    tests: Functionals

    @property
    def width(self) -> int:
        """Unknowns to a panel."""
        return len(self.sources) // len(self.panels)

    def close_entries(self, tests: Functionals, panel: Array) -> Array:
        """(pairs, width): what `tests[i]` reads of the unknowns of `panel[i]`."""
        slopes, dipoles = [tests.normal] * bool(tests.di.any()), bool(self.sources.di.any())
        weights = close_weights(self.k, self.panels, panel, tests.points, self.limit, slopes, dipoles)
        read = sum(
            part * factor[:, None] for part, factor in zip(weights, (tests.mono, tests.di), strict=False)
        )
        strengths = (
            a.reshape(len(self.panels), ORDER, -1)[panel] for a in (self.sources.mono, self.sources.di)
        )
        entries = sum(part[:, :, None] * a for part, a in zip(np.asarray(read), strengths, strict=False))
        return np.reshape(entries, (len(panel), self.width))


def sides(k: complex, panels: Panels, equation: Equation, lengths: Array, perimeter: float) -> list[Side]:
    """The outer side, then the inner one if there is one. `lengths` are zero for a corner's panels."""
    nodes = Nodes(panels.weights, np.repeat(lengths, ORDER), perimeter)
    shape = (len(panels) * ORDER, len(equation.fluxes))
    node = np.repeat(np.arange(shape[0]), shape[1])
    points, normals = panels.nodes[node], panels.normals[node]

    def side(medium: Coefficients, limit: int) -> Side:
        parts = (medium.charge, medium.dipole, medium.value, medium.slope)
        charge, dipole, value, slope = (np.broadcast_to(part, shape).ravel() for part in parts)
        sources, tests = (
            Functionals(points, normals, charge, dipole),
            Functionals(points, normals, value, slope),
        )
        return Side(k * medium.index, limit, panels, sources, tests)

    inner = equation.inside(nodes)
    return [side(equation.outside(k, nodes), INSIDE), *([side(inner, OUTSIDE)] if inner else [])]
