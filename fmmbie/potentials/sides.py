"""The layer potentials that an equation puts on panels, on either side of them."""

from dataclasses import dataclass

import numpy as np

from fmmbie.geometry.panels import Panels
from fmmbie.numerics.arrays import Array
from fmmbie.potentials.equations import Coefficients, Equation, Nodes
from fmmbie.potentials.kernels import Functionals
from fmmbie.potentials.skin import close_weights
from fmmbie.potentials.split import INSIDE, OUTSIDE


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
        # Two equations at one node need the same integrals.
        where = np.column_stack([panel, tests.points.anchor, tests.points.offset, tests.normal])
        _, first, same = np.unique(where.view(f"V{where.itemsize * 4}").ravel(), True, True)
        slopes, dipoles = [tests.normal[first]] * bool(tests.di.any()), bool(self.sources.di.any())
        weights = close_weights(
            self.k, self.panels, panel[first], tests.points[first], self.limit, slopes, dipoles
        )[:, :, same]
        read = sum(
            part * factor[:, None] for part, factor in zip(weights, (tests.mono, tests.di), strict=False)
        )
        strengths = (
            a.reshape(len(self.panels), self.panels.order, -1)[panel]
            for a in (self.sources.mono, self.sources.di)
        )
        entries = sum(part[:, :, None] * a for part, a in zip(np.asarray(read), strengths, strict=False))
        return np.reshape(entries, (len(panel), self.width))


def sides(
    k: complex, panels: Panels, equation: Equation, perimeter: float, in_zone: Array, at_junction: Array
) -> list[Side]:
    """The outer side, then the inner one if there is one. The last two arguments mark panels."""
    lengths = np.repeat(panels.lengths * ~in_zone, panels.order)
    nodes = Nodes(panels.weights, lengths, np.repeat(at_junction, panels.order), perimeter)
    shape = (len(panels) * panels.order, len(equation.fluxes))
    node = np.repeat(np.arange(shape[0]), shape[1])
    points, normals = panels.nodes[node], panels.normals[node]

    def side(medium: Coefficients, limit: int) -> Side:
        parts = np.empty((4, *shape), complex)
        parts[0], parts[1], parts[2], parts[3] = medium.charge, medium.dipole, medium.value, medium.slope
        charge, dipole, value, slope = parts.reshape(4, -1)
        sources, tests = (
            Functionals(points, normals, charge, dipole),
            Functionals(points, normals, value, slope),
        )
        return Side(k * medium.index, limit, panels, sources, tests)

    inner = equation.inside(nodes)
    return [side(equation.outside(k, nodes), INSIDE), *([side(inner, OUTSIDE)] if inner else [])]
