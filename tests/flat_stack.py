"""Flat layers, one horizontal wavenumber ξ at a time: Fresnel's formulas and Sommerfeld's integral."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import hankel1

from fmmbie import Impedance, Penetrable, Soft, Structure


@dataclass(frozen=True)
class FlatStack:
    """In medium m the field is (up[m] exp(iγ(y - floor)) + down[m] exp(iγ(ceiling - y))) exp(iξx)."""

    structure: Structure
    k: complex

    @property
    def tops(self):
        return np.array([layer.top for layer in self.structure.layers])

    @property
    def media(self):
        every = [self.structure.cover, *(layer.boundary for layer in self.structure.layers)]
        return [medium for medium in every if isinstance(medium, Penetrable)]

    def medium_at(self, y):
        return int((y < self.tops).sum())

    def gamma(self, m, xi):
        root = np.sqrt((self.media[m].index * self.k) ** 2 - xi**2 + 0j)
        return np.where(root.imag < 0, -root, root)

    def waves(self, m, xi, y):
        """(ξ, 2 media): the values and slopes of all the waves, as medium m holds them."""
        values, slopes = np.zeros((2, len(xi), 2 * len(self.media)), complex)
        gamma = self.gamma(m, xi)
        if m < len(self.tops):
            values[:, 2 * m] = np.exp(1j * gamma * (y - self.tops[m]))
        if m > 0:
            values[:, 2 * m + 1] = np.exp(1j * gamma * (self.tops[m - 1] - y))
        slopes[:, 2 * m : 2 * m + 2] = 1j * gamma[:, None] * [1, -1] * values[:, 2 * m : 2 * m + 2]
        return values, slopes

    def amplitudes(self, xi, host, incident):
        """Those that a field in medium `host` brings about, whose value and slope are `incident(y)`."""

        def traces(m, y):
            """(2, ξ, 2 media + 1), with the incident field last."""
            own = np.array(incident(y))[..., None] if m == host else np.zeros((2, len(xi), 1))
            return np.concatenate([self.waves(m, xi, y), own], axis=2)

        count, bottom, rows = len(self.media), self.structure.layers[-1].boundary, []
        for m, y in enumerate(self.tops[: count - 1]):
            above, below = (traces(n, y) / [[[1]], [[self.media[n].density]]] for n in (m, m + 1))
            rows += list(above - below)
        unit = np.broadcast_to(np.eye(2 * count + 1)[:, None], (2 * count + 1, len(xi), 2 * count + 1))
        if isinstance(bottom, Penetrable):
            rows.append(unit[2 * count - 2])
        else:
            value, slope = traces(count - 1, self.tops[-1])
            impedance = bottom.impedance if isinstance(bottom, Impedance) else 0
            rows.append(value if bottom == Soft() else slope + 1j * impedance * value)
        system = np.stack([*rows, unit[1]], axis=1)
        return np.linalg.solve(system[..., :-1], -system[..., -1:])[..., 0]

    def plane_wave(self, degrees, points):
        host = 0 if degrees < 180 else len(self.media) - 1
        xi, beta = (
            self.media[host].index * self.k * np.array([[np.cos(t := np.radians(degrees))], [-np.sin(t)]])
        )
        amplitudes = self.amplitudes(xi, host, lambda y: np.exp(1j * beta * y) * np.array([[1], 1j * beta]))

        def at(x, y):
            if (m := self.medium_at(y)) == len(self.media):
                return np.nan
            direct = np.exp(1j * beta[0] * y) if m == host else 0
            return np.exp(1j * xi[0] * x) * (direct + (self.waves(m, xi, y)[0] * amplitudes).sum())

        return np.array([at(*point) for point in points])

    def source(self, position, points):
        """The path dips under the poles and branch points. Each point's way by a surface must exceed 0.15."""
        (x0, y0), far = position, 1.3 * abs(self.k) * max(abs(medium.index) for medium in self.media)
        nodes, weights = np.polynomial.legendre.leggauss(16)
        ends = np.array([*pairwise([*np.linspace(0, far, 200)[:-1], *np.linspace(far, far + 220, 400)])])
        t, dt = (ends @ [(1 - nodes) / 2, (1 + nodes) / 2]).ravel(), (np.diff(ends) / 2 * weights).ravel()
        dip = 0.4j * (t < far)
        xi, dxi = t - dip * np.sin(np.pi * t / far), dt * (1 - dip * np.pi / far * np.cos(np.pi * t / far))
        host = self.medium_at(y0)
        gamma, own = self.gamma(host, xi), self.media[host]

        def incident(y):
            value = 0.5j * own.density / gamma * np.exp(1j * gamma * abs(y - y0))
            return value, 1j * gamma * np.sign(y - y0) * value

        amplitudes = self.amplitudes(xi, host, incident)

        def at(x, y):
            if (m := self.medium_at(y)) == len(self.media):
                return np.nan
            direct = 0.25j * own.density * hankel1(0, own.index * self.k * np.hypot(x - x0, y - y0))
            spectrum = (self.waves(m, xi, y)[0] * amplitudes).sum(axis=1)
            return direct * (m == host) + (spectrum * np.cos(xi * (x - x0))) @ dxi / np.pi

        return np.array([at(*point) for point in points])

    def field(self, waves, points):
        """(waves, points)."""
        return np.array(
            [
                self.source(wave.position, points)
                if hasattr(wave, "position")
                else self.plane_wave(wave.angle_deg, points)
                for wave in waves
            ]
        )
