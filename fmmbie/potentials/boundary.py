"""All the bodies of one cell, with their unknowns in one vector."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fmmbie.arrays import Array
from fmmbie.checkpoint import digest
from fmmbie.geometry.locate import Outline
from fmmbie.geometry.panels import ORDER
from fmmbie.potentials.body import Body
from fmmbie.potentials.kernels import Poles


@dataclass(frozen=True, eq=False)
class Boundary:
    """Unknowns run by body, then by panel, then by node."""

    bodies: tuple[Body, ...]

    @property
    def k(self) -> complex:
        return self.bodies[0].k

    @property
    def size(self) -> int:
        return int(self.first_unknown[-1])

    @cached_property
    def first_unknown(self) -> Array:
        """Of each body, and then the total."""
        return np.cumsum([0, *(body.size for body in self.bodies)])

    @cached_property
    def first_panel(self) -> Array:
        """Of each body, and then the total."""
        return np.cumsum([0, *(len(body.panels) for body in self.bodies)])

    @cached_property
    def panel_start(self) -> Array:
        """The first unknown of each panel, and then the total."""
        widths = np.array([body.width for body in self.bodies])[self.outline.body]
        return np.concatenate([[0], np.cumsum(widths)])

    @cached_property
    def panel_of(self) -> Array:
        return np.repeat(np.arange(self.first_panel[-1]), np.diff(self.panel_start))

    @cached_property
    def node_of(self) -> Array:
        place, width = np.arange(self.size) - self.panel_start[self.panel_of], np.diff(self.panel_start)
        return ORDER * self.panel_of + ORDER * place // width[self.panel_of]

    @cached_property
    def body_of(self) -> Array:
        return self.outline.body[self.panel_of]

    @cached_property
    def stars(self) -> Array:
        return np.concatenate(
            [b.stars + first for b, first in zip(self.bodies, self.first_panel, strict=False)]
        )

    @cached_property
    def outline(self) -> Outline:
        return Outline.of([body.panels for body in self.bodies], self.stars[:, 2])

    @cached_property
    def sources(self) -> Poles:
        """What each unknown radiates into the outer medium."""
        return Poles.join([body.layers[0].sources for body in self.bodies])

    @cached_property
    def tests(self) -> Poles:
        """What each equation reads of a field in the outer medium."""
        return Poles.join([body.layers[0].tests for body in self.bodies])

    @cached_property
    def label(self) -> str:
        return digest(self.k, [body.condition for body in self.bodies], self.outline.panels.start.anchor)

    def unknowns(self, body: int) -> slice:
        return slice(*self.first_unknown[body : body + 2])
