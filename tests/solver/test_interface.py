"""The skeletons through which a cell meets the others."""

from fmmbie import Circle, PlaneWave, Structure
from fmmbie.problem.settings import Settings
from fmmbie.solution.solve import scatter


def test_a_fine_mesh_shows_its_neighbours_as_much_as_a_coarse_one():
    """Its equations are scaled by tiny weights, which must not make the neighbours look negligible."""
    coarse, fine = (
        scatter(
            Structure(Circle(2)), [PlaneWave(50)], 1.25, Settings(1e-4, least_nodes=nodes)
        )._field.background
        for nodes in (0, 8000)
    )
    assert abs(len(fine.tests) - len(coarse.tests)) <= 2
