"""Layers and composite obstacles, against formulas and identities that know nothing of the method."""

from dataclasses import replace

import numpy as np
import pytest
from flat_stack import FlatStack
from oracles import misfit, relative
from scipy.special import h1vp, hankel1, jv, jvp

import fmmbie
from fmmbie import (
    Circle,
    GuidedWave,
    Hard,
    Impedance,
    Layer,
    Obstacle,
    Penetrable,
    PlaneWave,
    PointSource,
    Rectangle,
    Soft,
    Structure,
    solve,
)

TOLERANCE = 1e-7
AIR, GLASS, SILICON = Penetrable(1), Penetrable(1.5, 2.25), Penetrable(2.4)
POINTS = np.array([[0.3, 0.45], [-0.2, -0.15], [1.4, -0.55], [-3.3, 0.2], [6.1, -0.1], [0.1, 3], [2, -4]])
ABOVE, WITHIN, BELOW = PointSource((0.1, 0.25)), PointSource((-1.2, -0.16)), PointSource((0.45, -0.6))
RIDGE = Obstacle(Rectangle((0.5, 0.3)), SILICON, (0, 0.15))


def flat(*materials):
    return Structure(period=1, layers=[Layer(-0.3 * n, material) for n, material in enumerate(materials)])


def at_angle(index, k, order, grazing_index):
    """The wave through a medium of `index` whose `order` has the horizontal wavenumber `grazing_index` k."""
    return PlaneWave(np.degrees(np.arccos((grazing_index - 2 * np.pi * order / k) / index)))


STACKS = {
    "total reflection": (flat(GLASS), 4.0, [PlaneWave(55), PlaneWave(250), PlaneWave(210), ABOVE, BELOW]),
    "guiding film": (flat(SILICON, GLASS), 3.0, [at_angle(1, 3.0, 1, 2.4), PlaneWave(300), ABOVE, WITHIN]),
    "low-index gap": (flat(Penetrable(0.6), AIR), 5.0, [PlaneWave(20), PlaneWave(280), ABOVE, WITHIN]),
    "plasmons": (flat(Penetrable(0.2 + 3.4j, (0.2 + 3.4j) ** 2)), 4.0, [PlaneWave(40), ABOVE]),
    "coated ground": (flat(Penetrable(1.4 + 0.1j), Impedance(1 - 0.5j)), 4.0, [PlaneWave(30), ABOVE, WITHIN]),
    "damped": (flat(GLASS, Hard()), 3 + 0.2j, [PlaneWave(80), ABOVE]),
    "grazing in a film": (flat(Penetrable(1.2), GLASS), 2 * np.pi / 1.2, [PlaneWave(90), WITHIN]),
    "grazing below": (flat(GLASS), 2 * np.pi / 1.5, [PlaneWave(90), BELOW]),
}


@pytest.mark.parametrize("name", STACKS)
def test_flat_layers_follow_fresnel_and_sommerfeld(name):
    structure, k, waves = STACKS[name]
    got = solve(structure, waves, k, TOLERANCE)(POINTS)
    assert misfit(got, FlatStack(structure, k).field(waves, POINTS), waves) < TOLERANCE


def test_a_cover_of_its_own_over_a_thinner_substrate():
    structure = Structure(period=1, cover=GLASS, layers=[Layer(0, AIR)])
    waves = [PlaneWave(30), PlaneWave(290)]
    solution = solve(structure, waves, 3.0, TOLERANCE)
    assert misfit(solution(POINTS), FlatStack(structure, 3.0).field(waves, POINTS), waves) < TOLERANCE
    assert solution.efficiencies()[0].reflected.sum() == pytest.approx(1, abs=TOLERANCE)


@pytest.mark.parametrize(("ground", "sign"), [(Soft(), -1), (Hard(), 1)], ids=["soft", "hard"])
def test_a_mirror_is_its_images(ground, sign):
    """A half-buried rod is a whole one, and a floating rod is two."""
    rod, floating = Obstacle(Circle(0.2), SILICON), Obstacle(Circle(0.15), Hard(), (0.1, 0.3))
    sunk = [rod, Obstacle(Rectangle((0.6, 0.4)), ground, (0, -0.2), overlay=True)]
    on_ground = Structure(sunk, {0: floating}, 1, layers=[Layer(0, ground)])
    doubled = Structure(rod, {0: [floating, replace(floating, center=(0.1, -0.3))]}, 1)
    points, waves = POINTS[POINTS[:, 1] > 0], [PointSource((1.05, 0.1)), PlaneWave(50)]
    both = solve(doubled, waves, 4.0, TOLERANCE / 10)
    images = both(points) + sign * both(points * [1, -1])
    assert misfit(solve(on_ground, waves, 4.0, TOLERANCE)(points), images, waves) < TOLERANCE


def test_a_layer_of_the_cover_changes_nothing():
    bare = Structure(Circle(0.2), {0: RIDGE}, 1)
    layered = replace(bare, layers=[Layer(0.1, AIR, amplitude=0.05)])
    waves = [PointSource((0.4, 0.5)), PlaneWave(250)]
    assert np.array_equal(*(solve(one, waves, 3.0, 1e-4)(POINTS) for one in (bare, layered)), equal_nan=True)


def test_a_layer_that_is_nearly_the_cover_changes_nearly_nothing():
    bare = Structure(Obstacle(Circle(0.2), GLASS), {0: []}, 1)
    layered = replace(bare, layers=[Layer(0.05, Penetrable(1 + 1e-10), amplitude=0.05)])
    waves = [PointSource((0.4, 0.5)), PlaneWave(250)]
    assert misfit(*(solve(one, waves, 4.0, 1e-6)(POINTS) for one in (bare, layered)), waves) < 2e-6


@pytest.fixture(scope="module")
def grating():
    """Ridges on glass, of which one is a groove. The sources are in three media."""
    groove = Obstacle(Circle(0.2), AIR, (0.1, 0.05))
    structure = Structure(RIDGE, {0: groove}, 1, layers=[Layer(0, GLASS)])
    sources = [PointSource((0.1, -0.05)), PointSource((1.1, 0.2)), WITHIN, BELOW]
    return solve(structure, [*sources, PlaneWave(65), PlaneWave(255)], 3.3, 1e-6)


def test_reciprocity_between_media(grating):
    places = np.array([wave.position for wave in grating.waves[:4]])
    fields = grating(places)[:4]
    assert relative(fields, fields.T) < 2e-6


def test_energy_is_conserved(grating):
    for power in grating.power()[:4]:
        assert power.radiated == pytest.approx(power.supplied, abs=2e-6)
    for orders in grating.efficiencies()[4:]:
        assert orders.reflected.sum() + orders.transmitted.sum() == pytest.approx(1, abs=2e-6)


def test_a_far_field_is_reciprocal_to_a_plane_wave(grating):
    """Towards where a plane wave comes from, u∞ is ρ exp(iπ/4) / √(8πnk) times its field at the source."""
    at_sources = grating([wave.position for wave in grating.waves[:4]])[4:]
    factors = (
        np.exp(0.25j * np.pi) / np.sqrt(8 * np.pi * 3.3) * np.array([1, GLASS.density / GLASS.index**0.5])
    )
    assert relative(grating.far_field([180 - 65, 540 - 255])[:4], at_sources.T * factors) < 3e-6


def test_a_stored_solution_keeps_its_layers(grating):
    again = fmmbie.Solution.from_state(grating.state())
    assert again.structure == grating.structure
    assert relative(again(POINTS), grating(POINTS)) < 1e-9


def test_a_slab_guides_its_textbook_mode():
    k, index, thickness = 1.5, 2.4, 0.3
    (mode,) = fmmbie.guided_modes(flat(SILICON, AIR), k, 1e-8)
    inside, outside = np.sqrt((index * k) ** 2 - mode.bloch**2), np.sqrt(mode.bloch**2 - k**2)
    assert inside * np.tan(inside * thickness / 2) == pytest.approx(outside, abs=1e-8)


def test_a_surface_wave_keeps_its_power_past_a_post():
    post = Obstacle(Rectangle((0.2, 0.2)), Hard(), (0, 0.1))
    ground = Structure((), {0: post}, 1, layers=[Layer(0, Impedance(-2j))])
    (power,) = solve(ground, GuidedWave(), 1.5, TOLERANCE).power()
    assert power.left[0] > 1e-3
    assert power.left[0] + power.right[0] + power.radiated == pytest.approx(1, abs=TOLERANCE)


def test_a_coated_rod_follows_its_series():
    k, core, coat, m = 3.0, 0.2, 0.35, np.arange(-20, 21)[:, None]
    rod = [Obstacle(Circle(coat), GLASS), Obstacle(Circle(core), Soft(), overlay=True)]
    inner = GLASS.index * k
    ratio = jv(m, inner * core) / hankel1(m, inner * core)
    value = jv(m, inner * coat) - ratio * hankel1(m, inner * coat)
    slope = GLASS.index / GLASS.density * (jvp(m, inner * coat) - ratio * h1vp(m, inner * coat))
    scattered = (slope * jv(m, k * coat) - value * jvp(m, k * coat)) / (
        value * h1vp(m, k * coat) - slope * hankel1(m, k * coat)
    )
    z = POINTS[2:] @ [1, 1j]
    series = np.exp(1j * k * z.real) + (scattered * hankel1(m, k * abs(z)) * (1j * z / abs(z)) ** m).sum(
        axis=0
    )
    assert relative(solve(Structure(defects={0: rod}), PlaneWave(0), k, 1e-11)(POINTS[2:]), series) < 1e-11


@pytest.mark.parametrize("centre", [0.5, 0.27], ids=["over a joint", "beside a joint"])
def test_the_period_is_arbitrary_where_there_is_no_row(centre):
    """A slit between equal half-spaces: the period only says where the surfaces are cut."""
    slit = Obstacle(Rectangle((0.44, 0.3)), AIR, (centre, -0.15))
    layers, waves = flat(Penetrable(2 + 0.5j), AIR).layers, [PlaneWave(60), ABOVE]
    fields = (solve(Structure((), {0: slit}, period, layers=layers), waves, 3.0, 1e-6) for period in (1, 1.7))
    assert misfit(*(solution(POINTS) for solution in fields), waves) < 2e-6


def test_a_hard_plane_has_no_wood_anomaly_of_its_own():
    """The period is a wavelength, so two orders graze. A bump is half of a rod with its image."""
    bump, wave, points = Obstacle(Circle(0.2), Hard()), PlaneWave(90), POINTS[POINTS[:, 1] > 0]
    ground = solve(Structure((), {0: bump}, 1, layers=[Layer(0, Hard())]), wave, 2 * np.pi, 1e-10)
    rod = solve(Structure(defects={0: bump}), wave, 2 * np.pi, 1e-12)
    assert relative(ground(points), rod(points) + rod(points * [1, -1])) < 1e-10
    angles = np.array([90, 20, 1e-7, 0, 180])
    assert relative(ground.far_field(angles), rod.far_field(angles) + rod.far_field(-angles)) < 1e-10


def test_the_far_field_of_a_groove_in_a_raised_hard_plane_is_reciprocal():
    ground = Structure((), {2: Obstacle(Circle(0.2), AIR, (0, 0.1))}, 1, layers=[Layer(0.1, Hard())])
    solution = solve(ground, [PointSource((2, 0)), PlaneWave(65)], 3.3, 1e-6)
    want = solution((2, 0))[1] * np.exp(0.25j * np.pi) / np.sqrt(8 * np.pi * 3.3)
    assert solution.far_field(180 - 65)[0] == pytest.approx(want, rel=1e-6)


def test_an_obstacle_of_the_medium_round_it_is_no_defect():
    unseen = replace(flat(GLASS), defects={0: Obstacle(Circle(0.1), GLASS, (0, -0.3))})
    assert not solve(unseen, PlaneWave(60), 3.0, 1e-6).far_field([90, 250]).any()
