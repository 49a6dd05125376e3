"""Array types and index helpers. Inside the solver a point of the plane is the complex x + iy."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

EPSILON = float(np.finfo(float).eps)


def dot(a: Array, b: Array) -> Array:
    """The scalar product of plane vectors."""
    return a.real * b.real + a.imag * b.imag


def random_phases(*shape: int) -> Array:
    """A probe of unit entries. It is the same on every rank and in every run."""
    return np.exp(2j * np.pi * np.random.default_rng(0).random(shape))


def spans(first: Array, count: Array) -> tuple[Array, Array]:
    """Unroll the ranges [first, first + count): each member's range, and the member."""
    owner = np.repeat(np.arange(len(count)), count)
    return owner, np.arange(len(owner)) + (first - np.cumsum(count) + count)[owner]


def chunks(total: int, size: float) -> Iterator[slice]:
    """Slices of nearly equal length, at most `size` but at least 1, that cover `range(total)`."""
    count = -(-total // max(1, int(size)))
    return (slice(i * total // count, (i + 1) * total // count) for i in range(count))


def groups(labels: Array) -> Iterator[tuple[Any, Array]]:
    """Each distinct label, ascending, with the places where it stands."""
    order = np.argsort(labels, kind="stable")
    values, starts = np.unique(labels[order], return_index=True)
    return zip(values.tolist(), np.split(order, starts[1:]), strict=False)


def least_in_groups(labels: Array, values: Array) -> Array:
    """The place of the least value under each distinct label, by ascending label."""
    order = np.lexsort((values, labels))
    return order[np.unique(labels[order], return_index=True)[1]]
