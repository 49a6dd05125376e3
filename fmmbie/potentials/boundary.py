"""All the bodies of one cell, with their unknowns in one vector."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fmmbie.geometry.locate import Outline
from fmmbie.numerics.arrays import Array
from fmmbie.potentials.body import Body, CornerStore
from fmmbie.potentials.kernels import Functionals
from fmmbie.problem.materials import Material
from fmmbie.runtime.checkpoint import digest


@dataclass(frozen=True, eq=False)
class Boundary:
    """Unknowns run by body, then by panel, then by node."""

    k: complex
    outline: Outline
    materials: Sequence[Material]  # by body
    likenesses: Sequence[Hashable]  # equal for bodies whose panels differ by a rigid motion
    store: CornerStore

    @cached_property
    def bodies(self) -> list[Body]:
        outline, bodies = self.outline, []
        for number, (material, likeness) in enumerate(zip(self.materials, self.likenesses, strict=True)):
            first, stop = outline.first_panel[number : number + 2]
            zones = outline.corner_zones[outline.body[outline.corner] == number] - first
            bodies.append(
                Body(self.k, outline.panels[first:stop], material, zones, (likeness, material), self.store)
            )
        return bodies

    @property
    def size(self) -> int:
        return int(self.first_unknown[-1])

    @cached_property
    def first_unknown(self) -> Array:
        """Of each body, and then the total."""
        return np.cumsum([0, *(body.size for body in self.bodies)])

    @cached_property
    def panel_start(self) -> Array:
        """The first unknown of each panel, and then the total."""
        widths = np.array([body.width for body in self.bodies])[self.outline.body]
        return np.concatenate([[0], np.cumsum(widths)])

    @cached_property
    def panel_of(self) -> Array:
        return np.repeat(np.arange(len(self.outline.panels)), np.diff(self.panel_start))

    @cached_property
    def node_of(self) -> Array:
        place, width = np.arange(self.size) - self.panel_start[self.panel_of], np.diff(self.panel_start)
        order = self.outline.panels.order
        return order * self.panel_of + order * place // width[self.panel_of]

    @cached_property
    def body_of(self) -> Array:
        return self.outline.body[self.panel_of]

    @cached_property
    def sources(self) -> Functionals:
        """What each unknown radiates into the outer medium."""
        return self._on_nodes([body.sides[0].sources for body in self._exemplars])

    @cached_property
    def tests(self) -> Functionals:
        """What each equation reads of a field in the outer medium."""
        return self._on_nodes([body.sides[0].tests for body in self._exemplars])

    @cached_property
    def label(self) -> str:
        return digest(self.k, list(self.materials), self.outline.panels.start.anchor)

    def unknowns(self, body: int) -> slice:
        return slice(*self.first_unknown[body : body + 2])

    @cached_property
    def _exemplars(self) -> list[Body]:
        """For each body, the first that is congruent with it."""
        first: dict[Hashable, Body] = {}
        return [first.setdefault(body.likeness, body) for body in self.bodies]

    def _on_nodes(self, strengths: list[Functionals]) -> Functionals:
        panels = self.outline.panels
        mono, di = (
            np.concatenate([own.mono for own in strengths]),
            np.concatenate([own.di for own in strengths]),
        )
        return Functionals(panels.nodes[self.node_of], panels.normals[self.node_of], mono, di)
