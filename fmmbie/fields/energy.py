"""Where the power goes. The unit is ∫ Im(ū ∂u/∂n) ds, in which a source in free space supplies 1/4."""

from dataclasses import dataclass
from itertools import chain

import numpy as np
from scipy.special import cosdg, sindg

from fmmbie.errors import InputError
from fmmbie.fields.field import Field
from fmmbie.fields.row import RowField
from fmmbie.floquet.beam import RADIANS_TO_A_PANEL
from fmmbie.geometry.locate import Place
from fmmbie.meshing.layout import ROW
from fmmbie.numerics.arrays import EPSILON, Array
from fmmbie.potentials.evaluation import Potential
from fmmbie.problem.incident import GuidedWave, PlaneWave
from fmmbie.solver.transform import Mode

CLUSTER_GAP = 16  # cells: across a wider gap, the phase between two groups is integrated exactly


@dataclass(frozen=True)
class Efficiencies:
    """The share of a plane wave's power in each propagating order of the row without defects.

    An order is its amplitude times exp(i(αx ± γy)). Its direction is anticlockwise from the +x axis.
    """

    orders: Array
    reflected: Array
    transmitted: Array
    reflected_amplitude: Array
    transmitted_amplitude: Array
    reflected_deg: Array
    transmitted_deg: Array

    @property
    def absorbed(self) -> float:
        return float(1 - self.reflected.sum() - self.transmitted.sum())


@dataclass(frozen=True)
class Power:
    """What a source, a beam or a guided wave supplies, and its fate. `left` and `right` list the modes."""

    supplied: float
    left: Array
    right: Array
    radiated: float
    absorbed: float

    @property
    def imbalance(self) -> float:
        return float(self.supplied - self.left.sum() - self.right.sum() - self.radiated - self.absorbed)


def efficiencies(field: Field) -> list[Efficiencies | None]:
    """For each wave; None unless it is a plane wave."""
    scene, light = field.scene, field.scene.illumination
    result: list[Efficiencies | None] = [None] * field.waves
    phase, bloch = scene.phase.real, light.bloch
    numbers = np.arange(-int(phase / (2 * np.pi)) - 1, int(phase / (2 * np.pi)) + 2)
    along, across = bloch.orders(scene.phase, numbers)
    amplitudes = np.zeros((2, len(bloch), len(numbers)), complex)
    if isinstance(field, RowField) and len(bloch):
        for edge, samples in enumerate(field.quasi_periodic_samples[:, : len(bloch), :, None]):
            height = (1 - 2 * edge) * scene.rayleigh_lines.levels[edge] / scene.layout.period
            on_line = scene.rayleigh_lines.amplitudes(bloch.beta, samples, numbers)[:, :, 0]
            amplitudes[edge] = on_line * np.exp(-1j * across.real * height)
    for i, (wave, degrees) in enumerate(zip(light.planes, light.degrees, strict=True)):
        orders = numbers - round((phase * cosdg(degrees) - bloch.beta[i].real) / (2 * np.pi))
        if not sindg(degrees):  # with no row, a wave along the axis just goes on
            none, whole, heading = np.zeros(1), np.ones(1), np.array([degrees % 360])
            result[wave] = Efficiencies(
                np.zeros(1, int), none, whole, none + 0j, whole + 0j, heading, heading
            )
            continue
        back = int(sindg(degrees) < 0)
        amplitudes[1 - back, i, orders == 0] += 1
        kept = (across[i].real ** 2 > 16 * EPSILON * phase**2) | (orders == 0)
        shares = np.abs(amplitudes[:, i, kept]) ** 2 * across[i, kept].real / (phase * abs(sindg(degrees)))
        upward = np.degrees(np.arctan2(across[i, kept].real, along[i, kept].real))
        sides = [back, 1 - back]
        directions = np.array([upward, 360 - upward])[sides]
        result[wave] = Efficiencies(orders[kept], *shares[sides], *amplitudes[sides][:, i, kept], *directions)
    return result


def power(field: Field) -> list[Power | None]:
    """For each wave; None for a plane wave. What a lossy row absorbs along its length is the remainder."""
    light = field.scene.illumination
    supplied = _supplied(field)
    left = right = np.zeros((0, field.waves))
    if isinstance(field, RowField):
        right, left = (
            np.array([_carried(field, n, way) for n in range(len(field.modes))]).reshape(-1, field.waves)
            for way in (0, 1)
        )
        radiated = _radiated_by_row(field)
    else:
        radiated = _radiated_freely(field)
    absorbed = _absorbed(field) if field.scene.lossless else supplied - radiated
    return [
        None
        if isinstance(wave, PlaneWave)
        else Power(float(supplied[i]), left[:, i], right[:, i], float(radiated[i]), float(absorbed[i]))
        for i, wave in enumerate(light.waves)
    ]


def _supplied(field: Field) -> Array:
    """A source supplies Im u at itself."""
    scene, sources = field.scene, field.scene.illumination.sources
    supplied, functionals, never = np.ones(field.waves), sources.functionals, np.zeros(len(sources), bool)
    values = field.values(sources.cell, Place(sources.host, never, never, functionals.points), gradient=True)
    read = functionals.read(values[:, np.arange(len(sources)), sources.wave])
    index, strength = np.ones((2, len(sources)))
    for i in np.flatnonzero(sources.host >= 0):
        material = scene.boundaries[int(scene.layout.kind(sources.cell[i]))].bodies[sources.host[i]].material
        if not material.lossless:
            raise InputError(
                "power", "a source inside an absorbing obstacle supplies infinite power; move it out"
            )
        index[i], strength[i] = material.refraction.real, material.source_strength.real
    supplied[sources.wave] = read.imag + strength * (
        functionals.mono**2 * (index > 0) / 4 + (functionals.di * index * scene.k.real) ** 2 / 8
    )
    for wave, beam in scene.illumination.beams.items():
        supplied[wave] = beam.power
    return supplied


def _carried(field: RowField, number: int, way: int) -> Array:
    """The power that leaves in one mode, to the right (0) or the left (1): its pole's residue, squared."""
    mode: Mode = field.modes[number][way]
    arriving = GuidedWave(number, ("right", "left")[way])
    amplitude = np.array([wave == arriving for wave in field.scene.illumination.waves], complex)
    for integral in field.integrals:
        state = (1j, -1j)[way] * integral.residue(mode.beta)
        amplitude += mode.state.conj() @ state / np.vdot(mode.state, mode.state)
    return np.abs(amplitude) ** 2


def _radiated_by_row(field: RowField) -> Array:
    """By Parseval, (1/2π) ∫ Σ γL |A|² dβ over the propagating orders on both sides."""
    scene, light = field.scene, field.scene.illumination
    remote, (afar_wave, afar_cell) = light.remote, light.from_afar
    total, period = np.zeros(field.waves), scene.layout.period
    most = int(scene.phase.real / (2 * np.pi)) + 1
    orders = np.arange(-most, most + 1)
    height = 2 * np.abs(remote.functionals.points.z.imag - scene.box.centre.imag).max(initial=0)
    for expansion in chain(*field.expansions):
        cells, _, mix = expansion.sources
        clusters = np.split(np.arange(len(cells)), 1 + np.flatnonzero(np.diff(cells) > CLUSTER_GAP))
        rule, amplitudes = expansion.spectrum(
            height, orders, max(np.ptp(cells[c]) for c in clusters) + 2, squared=True
        )
        along, across = rule.bloch.orders(scene.phase, orders)
        across = np.where(across.real > across.imag, across.real, 0)
        kx, ky = along.ravel() / period, (1 - 2 * expansion.edge) * across.ravel() / period
        level = scene.rayleigh_lines.levels[expansion.edge]
        direct = remote.functionals.plane_waves(-kx, -ky, 1j * level).T.reshape(*along.shape, -1)
        direct *= 0.5j / np.where(across > 0, across, np.inf)[:, :, None]
        for beam in light.beams.values():
            leaves_here = (beam.axis.imag < 0) == expansion.edge
            directions, sent = beam.transform(rule.bloch, orders)
            direct = np.dstack([direct, leaves_here * sent * np.exp(1j * beam.k * directions.imag * level)])
        spectra = []
        for cluster in clusters:
            own, first = cells[cluster], cells[cluster[0]]
            spectra.append(
                amplitudes
                @ np.tensordot(np.exp(-1j * rule.bloch.beta[:, None] * (own - first)), mix[cluster], 1)
            )
            here = np.isin(afar_cell, own)
            spectra[-1][:, :, afar_wave[here]] += direct[:, :, here] * np.exp(
                -1j * rule.bloch.beta[:, None, None] * (afar_cell[here] - first)
            )
        firsts = np.array([cells[cluster[0]] for cluster in clusters])
        for first, spectrum in zip(firsts, spectra, strict=True):
            others = np.einsum("cn,cnlw->nlw", rule.weights(firsts - first), np.conj(spectra))
            total += np.einsum("nl,nlw->w", across, spectrum * others).real
    return total


def _radiated_freely(field: Field) -> Array:
    """k ∫ |u∞|² dφ, by the trapezoidal rule."""
    scene = field.scene
    z = np.concatenate(
        [scene.locator.bounds.ravel(), scene.illumination.sources.functionals.points.z, [scene.box.centre]]
    )
    size = scene.k.real * np.hypot(np.ptp(z.real), np.ptp(z.imag))
    count = int(size + 12 * np.cbrt(size) + 32)
    if count > 10**7:
        raise InputError(
            "power", "with no row, the obstacles and sources are too far apart for it; bring them closer"
        )
    light, degrees = scene.illumination, 360 * np.arange(count) / count
    pattern = field.far_field(degrees)[0] - light.beam_patterns(degrees)
    total = 2 * np.pi * scene.k.real * (np.abs(pattern) ** 2).mean(axis=0)
    # A beam's own pattern is too narrow for that rule, and so is its interference with the rest.
    for wave, beam in light.beams.items():
        directions, weights = beam.rule(RADIANS_TO_A_PANEL + 2 * beam.turning(z - beam.focus).max())
        own, whole = beam.far_field(directions), field.far_field(np.angle(directions, deg=True))[0][:, wave]
        total[wave] += beam.k * weights @ (np.abs(whole) ** 2 - np.abs(whole - own) ** 2)
    return total


def _absorbed(field: Field) -> Array:
    """What flows into the defects' lossy obstacles: Im Σ ū times the charge, with every corner resolved."""
    scene, total = field.scene, np.zeros(field.waves)
    for kind, boundary in enumerate(scene.boundaries):
        cells = scene.layout.cells[scene.layout.kinds == kind] if scene.layout.periodic else np.zeros(1, int)
        lossy = [b for b, body in enumerate(boundary.bodies) if not body.material.lossless]
        if lossy and (kind != ROW or not scene.layout.periodic):
            potential = Potential.outer(
                boundary,
                field.densities(cells)(kind, cells),
                boundary.outline.panels.start[boundary.outline.corner_zones[:, 2]],
            )
            nodes = np.isin(potential.outline.body, lossy).repeat(
                len(potential.charges) // len(potential.outline.body)
            )
            values = potential.dipoles[nodes] / potential.outline.panels.weights[nodes, None, None]
            total += (values.conj() * potential.charges[nodes]).imag.sum(axis=(0, 1))
    return total
