"""Nyström meshes: uniform on a smooth curve, and graded towards corners (section 3.3)."""

from dataclasses import dataclass

import numpy as np

from fmmbie.geometry.shapes import Shape
from fmmbie.numerics.arrays import Array
from fmmbie.problem.structure import Obstacle

GRADING = 6  # the paper's p
CHORD_NODES = 8  # Gauss nodes, which integrate a velocity to rounding over CHORD_RANGE
CHORD_RANGE = 1e-3  # this near a corner, in an arc's parameter, subtracting positions loses digits


@dataclass(frozen=True)
class Mesh:
    """The nodes x + iy of one closed curve. Each array has shape (nodes,).

    A node is `anchor + offset`, the anchor being its nearest corner: graded nodes lie closer
    together than their coordinates resolve. `index` is a node's place among `steps` equal steps of
    the parameter. Corners take a step but are no nodes, since their weight is zero.
    """

    anchor: Array
    offset: Array
    normal: Array
    weight: Array
    arc: Array
    index: Array
    steps: int

    def __len__(self) -> int:
        return len(self.weight)

    @property
    def points(self) -> Array:
        return self.anchor + self.offset


def discretise(obstacle: Obstacle, count: int, hole: bool = False) -> Mesh:
    """About `count` nodes. Normals leave the domain, so they point into a `hole`."""
    shape = obstacle.shape
    layout = _uniform if _is_smooth(shape) else _graded
    anchor, offset, step, arc, index, steps = layout(shape, count)
    turn, weight = obstacle.turn, np.abs(step)
    normal = (1j if hole else -1j) * turn * step / weight
    return Mesh(complex(*obstacle.center) + turn * anchor, turn * offset, normal, weight, arc, index, steps)


_Layout = tuple[Array, Array, Array, Array, Array, int]  # anchor, offset, dz per step, arc, index, steps


def _is_smooth(shape: Shape) -> bool:
    """A jump in speed between arcs spoils the trapezoidal rule as a corner does."""
    arcs = np.arange(len(shape.corners))
    leaving, arriving = (shape.velocity(arcs, np.full(len(arcs), t)) for t in (0.0, 1.0))
    return not any(shape.corners) and np.allclose(leaving, np.roll(arriving, 1), rtol=1e-10, atol=0)


def _uniform(shape: Shape, count: int) -> _Layout:
    arcs, index = len(shape.corners), np.arange(count)
    arc, rest = np.divmod(index * arcs, count)
    t = rest / count
    step = shape.velocity(arc, t) * arcs / count
    return np.zeros(count, complex), shape.position(arc, t), step, arc, index, count


def _graded(shape: Shape, count: int) -> _Layout:
    arcs = np.arange(len(shape.corners))
    x, w = np.polynomial.legendre.leggauss(CHORD_NODES)
    x, w = (x + 1) / 2, w / 2
    lengths = (np.abs(shape.velocity(arcs[:, None], x[None, :])) * w).sum(axis=1)
    shares = np.maximum(2, np.rint(count * lengths / lengths.sum()).astype(int))
    starts = np.cumsum(shares) - shares
    index = np.delete(np.arange(shares.sum()), starts)
    arc = np.repeat(arcs, shares - 1)

    # Measure from the nearer end of the arc, so that both ends keep their relative accuracy.
    taken, share = index - starts[arc], shares[arc]
    end = (2 * taken > share).astype(int)
    reach, slope = _grade(np.minimum(taken, share - taken) / share)
    reach *= 1 - 2 * end
    anchor = shape.position((arc + end) % len(arcs), np.zeros(len(arc)))
    chord = reach * (shape.velocity(arc[:, None], end[:, None] + reach[:, None] * x) @ w)
    offset = np.where(np.abs(reach) < CHORD_RANGE, chord, shape.position(arc, end + reach) - anchor)
    return anchor, offset, shape.velocity(arc, end + reach) * slope / share, arc, index, int(shares.sum())


def _grade(t: Array) -> tuple[Array, Array]:
    """η = a^p / (a^p + (1 - a)^p) and η', where a = (½ - 1/p) ξ³ + ξ/p + ½ and ξ = 2t - 1."""
    p, xi = GRADING, 2 * t - 1
    a = (1 / 2 - 1 / p) * xi**3 + xi / p + 1 / 2
    slope = 2 * (3 * (1 / 2 - 1 / p) * xi**2 + 1 / p)
    total = a**p + (1 - a) ** p
    return a**p / total, p * (a * (1 - a)) ** (p - 1) * slope / total**2
