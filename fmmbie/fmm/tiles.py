"""Dense targets, as in a picture: a smooth field is sampled on a ring round each tile of them.

Inside the ring it is Σ cₙ Jₙ(kρ) exp(inφ), and an FFT of the samples gives the cₙ.
"""

from dataclasses import dataclass

import numpy as np

from fmmbie.geometry.points import Points
from fmmbie.numerics.arrays import Array, chunks

CLEARANCE = 3  # radii from a tile's centre to anything that its ring stands for
TARGETS = 1200  # to a tile: larger tiles save samples, and smaller ones direct sums
DENSE = 2 * TARGETS  # fewer targets are not worth sorting into tiles
FEWEST = 100  # a tile with fewer targets than this is cheaper without its ring
MOST_RADIANS = 2  # k times the radius, kept short of the first zero of J0
BESSEL_TERMS = 13


@dataclass(frozen=True)
class Tiles:
    """Tile t holds the targets `members[first[t] : first[t + 1]]`, which all have the label `labels[t]`."""

    k: complex
    radius: float
    order: int
    centres: Array
    labels: Array
    members: Array
    first: Array

    @classmethod
    def cover(cls, k: complex, z: Array, labels: Array, accuracy: float, room: float) -> "Tiles | None":
        """Tiles over those targets that stand densely enough, if any do, and clear of all beyond `room`."""
        if len(z) < DENSE:
            return None
        low = complex(z.real.min(), z.imag.min())
        width, height = np.ptp(z.real), np.ptp(z.imag)
        share = TARGETS * len(np.unique(labels)) / len(z)
        side = min(
            max(np.sqrt(width * height * share), max(width, height) * share),
            np.sqrt(2) * min(MOST_RADIANS / abs(k), room / (1 + CLEARANCE)),
        )
        if not side > 1e-6 * max(width, height, abs(low)):
            return None
        column, row = ((part / side).astype(np.int64) for part in ((z - low).real, (z - low).imag))
        key = (labels * (column.max() + 1) + column) * (row.max() + 1) + row
        order = np.argsort(key, kind="stable")
        starts = np.flatnonzero(np.diff(key[order], prepend=-1))
        counts = np.diff(starts, append=len(z))
        full = counts >= FEWEST
        if not full.any():
            return None
        one = order[starts[full]]
        centres = low + side * (column[one] + 0.5 + 1j * (row[one] + 0.5))
        first = np.concatenate([[0], np.cumsum(counts[full])])
        terms = int(-np.log(accuracy) / np.log(CLEARANCE))
        return cls(k, side / np.sqrt(2), terms, centres, labels[one], order[np.repeat(full, counts)], first)

    @property
    def rings(self) -> Points:
        """(tiles, samples)."""
        turns = np.exp(2j * np.pi * np.arange(2 * self.order) / (2 * self.order))
        return Points.around(self.centres[:, None], np.tile(self.radius * turns, (len(self.centres), 1)))

    def spread(self, samples: Array, targets: Points) -> Array:
        """From the fields on the rings (parts, tiles, samples, columns) to (parts, members, columns)."""
        parts, count, _, columns = samples.shape
        modes = (
            np.fft.fft(samples, axis=2, norm="forward")
            .transpose(1, 2, 0, 3)
            .reshape(count, 2 * self.order, -1)
        )
        # Jₙ(kρ) is ρⁿ times a series in ρ².
        n, m = np.arange(self.order)[:, None], np.arange(1, BESSEL_TERMS)
        series = np.cumprod(
            np.hstack([1 + 0 * n, -((self.k * self.radius) ** 2) / 4 / (m * (m + n))]), axis=1
        )
        series /= series.sum(axis=1, keepdims=True)
        modes = np.concatenate([modes[:, : self.order], modes[:, : self.order : -1]], axis=1)
        result = np.empty((len(self.members), parts * columns), complex)
        for some in chunks(count, 4):
            marks = self.first[some.start : some.stop + 1]
            own = targets[self.members[marks[0] : marks[-1]]]
            w = (own - Points.at(np.repeat(self.centres[some], np.diff(marks)))) / self.radius
            turns, radial = _powers(w, self.order), series @ _powers(w * w.conj(), BESSEL_TERMS)
            basis = np.concatenate([radial * turns, radial[1:] * turns[1:].conj()])
            for mode, start, stop in zip(modes[some], marks, marks[1:], strict=False):
                result[start:stop] = basis[:, start - marks[0] : stop - marks[0]].T @ mode
        return result.reshape(-1, parts, columns).swapaxes(0, 1)


def _powers(w: Array, count: int) -> Array:
    powers = np.ones((count, len(w)), complex)
    for n in range(1, count):
        np.multiply(powers[n - 1], w, out=powers[n])
    return powers
