"""Array types and index helpers. Inside the solver a point of the plane is the complex x + iy."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

EPSILON = float(np.finfo(float).eps)


def dot(a: Array, b: Array) -> Array:
    """The scalar product of plane vectors."""
    return a.real * b.real + a.imag * b.imag


def horner(x: Array, coefficients: Array) -> Array:
    """Σ coefficients[n] xⁿ for real coefficients, without temporaries."""
    total = np.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1].tolist():
        total *= x
        total += coefficient
    return total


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
    ascending = labels[order]
    marks = [0, *(np.flatnonzero(ascending[1:] != ascending[:-1]) + 1).tolist(), len(order)]
    return ((ascending[start].item(), order[start:stop]) for start, stop in pairwise(marks) if stop)


def least_in_groups(labels: Array, values: Array) -> Array:
    """The place of the least value under each distinct label, by ascending label."""
    order = np.lexsort((values, labels))
    return order[np.unique(labels[order], return_index=True)[1]]
