"""Answers that do not pass through the code under test, or not through the same part of it."""

from dataclasses import replace

import numpy as np
from scipy.special import h1vp, hankel1, jv, jvp

from fmmbie import Hard, Impedance, Penetrable, PointSource, Soft, Structure, solve
from fmmbie.studies.scaling import supercell

L = 2 * np.pi
CONDITIONS = [Soft(), Hard(), Impedance(0.8 + 0.3j), Penetrable(1.5, 2.25)]
POINTS = np.array(
    [[2.57, 0.83], [0, 2.7], [-2.57, 0.83], [3.1, 0.5], [-9.4, -0.3], [1, 5], [-7, -8], [63.5, 2.9]]
)


def named(value):
    return type(value).__name__


def xy(z):
    return np.stack([np.real(z), np.imag(z)], axis=-1)


def misfit(got, want, waves):
    """The error as the tolerance measures it, for arrays (waves, points)."""
    assert np.array_equal(np.isnan(got), np.isnan(want))
    least = [0.1 if isinstance(wave, PointSource) else 1 for wave in waves]
    return (np.nanmax(abs(got - want), axis=1) / np.maximum(np.nanmax(abs(want), axis=1), least)).max()


def relative(got, want):
    assert np.array_equal(np.isnan(got), np.isnan(want))
    return np.nanmax(abs(got - want)) / np.nanmax(abs(want))


def supercell_misfit(structure, waves, k, tolerance, points=POINTS):
    """Against the same obstacles with twice the period: other cells, branch points, ports and defects."""
    got = solve(structure, waves, k, tolerance)(points)
    return misfit(got, solve(supercell(structure, 2), waves, k, tolerance)(points), waves)


def finite_row(structure, reach):
    """Cells -reach to reach with no row, which is all that a strongly damped wave can tell of one."""
    return Structure([], {j: structure.contents(j) for j in range(-reach, reach + 1)}, structure.period)


def moved(obstacle, dx=0.0, dy=0.0):
    return replace(obstacle, center=(obstacle.center[0] + dx, obstacle.center[1] + dy))


def disk_series(condition, radius, k, z):
    """The total field of exp(ikx) on a disk about the origin, and its radial derivative, by Bessel series."""
    n = np.arange(-int(1.3 * k.real * radius) - 40, int(1.3 * k.real * radius) + 41)[:, None]
    if isinstance(condition, Penetrable):
        inner = k * condition.index
        value, slope = -inner * jvp(n, inner * radius) / condition.density, jv(n, inner * radius)
    else:
        value, slope = (1, 0) if isinstance(condition, Soft) else (1j * getattr(condition, "impedance", 0), 1)
    a, r, turn = k * radius, abs(z), 1j**n * np.exp(1j * n * np.angle(z))
    scattered = -(value * jv(n, a) + slope * k * jvp(n, a)) / (value * hankel1(n, a) + slope * k * h1vp(n, a))
    outside = np.maximum(r, radius)
    total = np.exp(1j * k * z.real) + (scattered * hankel1(n, k * outside) * turn).sum(axis=0)
    radial = 1j * k * z.real / r * np.exp(1j * k * z.real) + (
        scattered * k * h1vp(n, k * outside) * turn
    ).sum(axis=0)
    within = r < radius * (1 - 1e-14)
    if isinstance(condition, Penetrable):
        # By the Wronskian, so that nothing is divided by Jₙ at an interior eigenvalue.
        c = 2j / (np.pi * radius) / (value * hankel1(n, a) + slope * k * h1vp(n, a))
        total[within] = (c * jv(n, inner * r) * turn).sum(axis=0)[within]
        radial[within] = (c * inner * jvp(n, inner * r) * turn).sum(axis=0)[within]
    else:
        total[within] = radial[within] = np.nan
    return total, radial


def beam_plane_waves(beam, k, low, high, panels):
    """The angles and weights of the defining integral, for `low` < φ < `high`, crowded at panels' ends."""
    t, weights = np.polynomial.legendre.leggauss(40)
    t, weights = np.sin(np.pi * t / 2), weights * np.pi / 2 * np.cos(np.pi * t / 2)
    half, size = (high - low) / panels / 2, k * beam.waist / 2
    phi = (low + half * (2 * np.arange(panels)[:, None] + 1 + t)).ravel()
    theta = np.radians(beam.angle_deg) + phi
    amplitude = size / np.sqrt(np.pi) * np.exp(-((size * np.sin(phi)) ** 2)) * np.cos(phi)
    delay = np.exp(-1j * k * (complex(*beam.focus) * np.exp(1j * theta)).real)
    return theta, np.tile(half * weights, panels) * amplitude * delay
