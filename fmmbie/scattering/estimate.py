"""The error of a solve, from checks that the solve did not enforce.

The main one is the extinction theorem: the outer representation must vanish inside every obstacle.
It is evaluated between the nodes, by the same leap and pullback as any output, so it sees the mesh,
the skeletons, the lattice sums, the IFB rule and GMRES at once. Just inside the boundary it gives
the error of points near the boundary, and a little deeper that of points away from it.
"""

from dataclasses import dataclass

import numpy as np

from fmmbie.arrays import Array, groups
from fmmbie.geometry.locate import CLEARANCE
from fmmbie.geometry.panels import ORDER, RULE
from fmmbie.geometry.points import Points
from fmmbie.potentials.boundary import Boundary
from fmmbie.scattering import energy
from fmmbie.scattering.cell import Gmres
from fmmbie.scattering.field import Field
from fmmbie.scattering.layout import VACANT
from fmmbie.scattering.row import RowField
from fmmbie.work import Work

MOST_CELLS = 6  # in which extinction is checked
MOST_PANELS = 24  # in each: the roughest, and others spread round the boundary
BETWEEN_NODES = 0.998  # an interpolant errs most near the ends of its panel
TAIL_MARGIN = 3  # a panel is refined if its tail is within this factor of the roughest's, or of the tolerance


@dataclass(frozen=True)
class Estimate:
    """Absolute errors by cause, each an array over the waves, and the size of each wave's field."""

    parts: dict[str, Array]
    sizes: Array
    roughness: list[Array]  # by kind: each panel's interpolation error, relative to the field's size

    @property
    def error(self) -> Array:
        return np.max(list(self.parts.values()), axis=0)

    @property
    def relative(self) -> float:
        return float(np.max(self.error / self.sizes, initial=0))

    @property
    def cause(self) -> str:
        return max(self.parts, key=lambda name: float(np.max(self.parts[name] / self.sizes, initial=0)))

    def pieces(self, tolerance: float) -> list[Array]:
        """By kind, into how many pieces each panel should be cut."""
        return [
            np.ceil((rough / (tolerance / 10)).clip(1, 1e9) ** (1 / 10)).astype(int).clip(1, 4)
            for rough in self.roughness
        ]


def estimate(field: Field, gmres: Gmres, work: Work) -> Estimate:
    scene = field.scene
    cells = _cells(field)
    sizes = scene.illumination.sizes
    roughness = [np.zeros(len(boundary.outline.panels)) for boundary in scene.boundaries]
    checks: list[tuple[int, Points]] = []
    kinds = scene.layout.kind(cells)
    for kind, these in groups(kinds):
        tails = _tails(scene.boundaries[kind], field.densities(kind, cells[these]) / sizes)
        roughness[kind] = tails.max(axis=1)
        # Every kind of cell is looked at, and where there are many of one, its roughest.
        for i in np.argsort(-tails.max(axis=0), kind="stable")[: max(1, MOST_CELLS // len(set(kinds)))]:
            checks.append((int(cells[these[i]]), _just_inside(scene.boundaries[kind], tails[:, i])))

    def extinction(some: list[tuple[int, Points]]) -> Array:
        cell = np.concatenate([np.full(len(points), number) for number, points in some])
        return np.abs(
            field.outer(cell, Points.join([points for _, points in some]), False, inside=True)[0]
        ).max(axis=0)

    shares = [checks[rank :: work.team.size] for rank in range(min(len(checks), work.team.size))]
    residual = np.max([0 * sizes, *work.map(extinction, shares)], axis=0)
    parts = {"mesh": residual, "gmres": gmres.residual * sizes / 10}
    if isinstance(field, RowField):
        known = field.sensitivity
        parts["resonance"] = residual * known.gain / 10
        parts["ifb rule"] = known.rule * sizes / 100
        if scene.lossless:
            sums = [
                1 if e is None else e.reflected.sum() + e.transmitted.sum()
                for e in energy.efficiencies(field)
            ]
            # At a grazing angle the incident power is small beside the field, and so is an error in it.
            sines = np.ones(field.waves)
            sines[scene.illumination.planes] = np.abs(np.sin(np.radians(scene.illumination.degrees)))
            parts["energy balance"] = np.maximum(
                np.abs(np.subtract(sums, 1)) * sines / 2 - 10 * known.grazing, 0
            )
    return Estimate({name: np.nan_to_num(part, nan=np.inf) for name, part in parts.items()}, sizes, roughness)


def _cells(field: Field) -> Array:
    """The cells with obstacles in and beside the defects and sources, or else cell 0."""
    layout, sources = field.scene.layout, field.scene.illumination.sources
    cells = np.zeros(1, int)
    if layout.periodic and len(layout.cells) + len(sources):
        cells = np.unique(np.concatenate([layout.cells, sources.cell])[:, None] + np.arange(-1, 2))
        if len(cells) > 64:
            kinds = layout.kind(cells)
            chosen = [these[:: -(-len(these) // 16)] for kind, these in groups(kinds)]
            cells = np.union1d(cells[np.concatenate(chosen)], sources.cell[:32])
    return cells[layout.kind(cells) != VACANT] if layout.contents else cells[:0]


def _tails(boundary: Boundary, density: Array) -> Array:
    """(panels, cells): about the first Legendre coefficient that the nodes miss, of values and of fluxes."""
    tails = []
    for number, body in enumerate(boundary.bodies):
        own = density[boundary.unknowns(number)].reshape(
            len(body.panels), ORDER, len(body.condition.fluxes), -1
        )
        own = own / np.where(body.condition.fluxes, RULE.weights[:, None], 1)[:, :, None]
        sizes = np.abs(np.tensordot(RULE.analysis[-4:], own, (1, 1))).max(axis=2)
        last, before = sizes[2:].max(axis=0), sizes[:2].max(axis=0)
        tail = last * np.sqrt(np.minimum(1, last / np.maximum(before, 1e-300)))
        # A flux's error makes a potential some ORDER times smaller.
        tail = tail.reshape(len(body.panels), density.shape[1], -1).max(axis=2) / (
            ORDER if all(body.condition.fluxes) else 1
        )
        tail[body.stars[:, 1:3]] = 0  # a compressed density is not meant to be smooth
        tails.append(tail)
    return np.concatenate(tails)


def _just_inside(boundary: Boundary, tails: Array) -> Points:
    panels = boundary.outline.panels
    ordinary = np.setdiff1d(np.arange(len(panels)), boundary.stars[:, 1:3])
    roughest = ordinary[np.argsort(-tails[ordinary], kind="stable")[: MOST_PANELS // 2]]
    chosen = np.union1d(roughest, ordinary[:: -(-2 * len(ordinary) // MOST_PANELS)])
    points, velocity = panels.follow(chosen, BETWEEN_NODES * (-1.0) ** chosen)
    return Points(points.anchor, points.offset + 2j * CLEARANCE * velocity)
