"""The layer potentials that a boundary condition puts on panels, on either side of them."""

from dataclasses import dataclass

import numpy as np

from fmmbie.arrays import Array
from fmmbie.geometry.panels import ORDER, Panels
from fmmbie.potentials.conditions import Condition, Medium, Nodes
from fmmbie.potentials.kernels import Poles
from fmmbie.potentials.split import INSIDE, OUTSIDE, close_weights


@dataclass(frozen=True)
class Layer:
    """One medium's part in the equations. Each unknown has a source and a test, node after node."""

    k: complex
    side: int  # where the medium's representation vanishes, and is tested
    panels: Panels
    sources: Poles
    tests: Poles

    @property
    def width(self) -> int:
        """Unknowns to a panel."""
        return len(self.sources) // len(self.panels)

    def close_entries(self, tests: Poles, panel: Array) -> Array:
        """(pairs, width): what `tests[i]` reads of the unknowns of `panel[i]`."""
        slopes, dipoles = [tests.normal] * bool(tests.di.any()), bool(self.sources.di.any())
        weights = close_weights(self.k, self.panels, panel, tests.points, self.side, slopes, dipoles)
        read = sum(
            part * factor[:, None] for part, factor in zip(weights, (tests.mono, tests.di), strict=False)
        )
        strengths = (
            a.reshape(len(self.panels), ORDER, -1)[panel] for a in (self.sources.mono, self.sources.di)
        )
        entries = sum(part[:, :, None] * a for part, a in zip(np.asarray(read), strengths, strict=False))
        return np.reshape(entries, (len(panel), self.width))


def layers(k: complex, panels: Panels, condition: Condition, lengths: Array, perimeter: float) -> list[Layer]:
    """The outer layer, then the inner one if there is one. `lengths` are zero for a corner's panels."""
    nodes = Nodes(panels.weights, np.repeat(lengths, ORDER), perimeter)
    shape = (len(panels) * ORDER, len(condition.fluxes))
    node = np.repeat(np.arange(shape[0]), shape[1])
    points, normals = panels.nodes[node], panels.normals[node]

    def layer(medium: Medium, side: int) -> Layer:
        parts = (medium.charge, medium.dipole, medium.value, medium.slope)
        charge, dipole, value, slope = (np.broadcast_to(part, shape).ravel() for part in parts)
        sources, tests = Poles(points, normals, charge, dipole), Poles(points, normals, value, slope)
        return Layer(k * medium.index, side, panels, sources, tests)

    inner = condition.inside(nodes)
    return [layer(condition.outside(k, nodes), INSIDE), *([layer(inner, OUTSIDE)] if inner else [])]
