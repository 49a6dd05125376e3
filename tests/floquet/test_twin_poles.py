"""Two guides far apart have modes of nearly the same phase."""

import numpy as np

from fmmbie.floquet.adapt import adapt
from fmmbie.floquet.rule import Rule


def test_twin_poles_are_told_apart_at_a_loose_accuracy():
    poles, residues = np.array([0.8, 0.800001]), np.array([[1, 1j], [0.5j, 1]])

    def sample(bloch):
        return (1 / (bloch.beta[:, None] - poles) @ residues)[:, :, None]

    rule = adapt(Rule.uniform(np.array([2.5 + 0j]), None, 1e-3), sample, 1e-3).rule
    panels = np.flatnonzero(~np.isnan(rule.pole))
    found = np.sort(rule.bloch_at(panels, rule.pole[panels]).beta.real)
    assert len(found) == 2 and abs(found - poles).max() < 1e-10
