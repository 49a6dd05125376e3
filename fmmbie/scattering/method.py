"""The method, stage by stage, for one mesh. docs/method.md tells it in words."""

import numpy as np

from fmmbie.arrays import Array
from fmmbie.floquet.green import Convolution
from fmmbie.floquet.packet import Packet, compress
from fmmbie.floquet.solves import solve_cells
from fmmbie.scattering.background import Background
from fmmbie.scattering.batches import Gmres
from fmmbie.scattering.cell import Cells
from fmmbie.scattering.edges import Local
from fmmbie.scattering.row import RowField, Sensitivity
from fmmbie.scattering.scene import Scene
from fmmbie.scattering.tbc import TransparentBoundary
from fmmbie.scattering.transform import Transform
from fmmbie.work import Work


def solve_row(scene: Scene, nodes: int | None, gmres: Gmres, work: Work) -> RowField:
    """Scatter the scene's waves off its row and defects. `nodes` fixes the IFB rule."""
    light, count = scene.illumination, len(scene.illumination.waves)
    cells = Cells.solve(scene, gmres, work)
    background = Background.of(scene, cells, work)
    with work.stage("plane waves"):
        steady, gain, grazing = background.plane_waves(work)
    if len(light.planes) == count and not len(scene.layout.cells):
        return RowField(scene, background, steady, Sensitivity(0, gain, grazing, np.zeros(count)))

    with work.stage("ifb rule"):
        transform = Transform.of(background, nodes, work)
        problem, rule = background.problem, transform.rule
        steady += transform.guided_waves(light.waves)
        remote = background.remote_packet(rule, work) if len(light.remote) else None

    tbc = TransparentBoundary(scene, cells)
    forcing, densities = tbc.source_forcing(), dict[int, Array]()
    if len(scene.layout.cells):
        with work.stage("background green"):
            green = Convolution.accumulate(problem, rule, tbc.active, work)
        with work.stage("tbc"):
            arriving = steady.leap(tbc.active, count) + (remote.leap(tbc.active) if remote else 0)
            forcing, densities, trapping = tbc.solve(green, forcing, arriving, gmres)
            gain = np.maximum(gain, trapping)

    with work.stage("leap"):
        basis, mix = compress(forcing)
        own = Packet(
            rule, solve_cells(problem, rule.bloch, lambda _: basis, work, rule.order), tbc.active, mix
        )
        packet = own.on(remote.rule) + remote if remote else own if len(tbc.active) else None
        problem.forget()
        local = Local.of(scene, densities, work)
    sensitivity = Sensitivity(transform.error, gain, grazing, transform.drift(steady, packet, count))
    return RowField(scene, background, steady, sensitivity, transform.modes, packet, basis, densities, local)
