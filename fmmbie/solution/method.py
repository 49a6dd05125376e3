"""The method, stage by stage, for one mesh. docs/method.md tells it in words."""

import numpy as np

from fmmbie.fields.row import RowField, Sensitivity
from fmmbie.floquet.convolution import Convolution
from fmmbie.floquet.integral import BlochIntegral, compress
from fmmbie.floquet.solves import solve_cells
from fmmbie.meshing.scene import Scene
from fmmbie.numerics.arrays import Array
from fmmbie.runtime.scheduler import Scheduler
from fmmbie.solver.background import Background
from fmmbie.solver.batches import Gmres
from fmmbie.solver.cell import Cells
from fmmbie.solver.rayleigh_samples import LocalSamples
from fmmbie.solver.tbc import TransparentBoundary
from fmmbie.solver.transform import InverseTransform


def solve_row(scene: Scene, nodes: int | None, gmres: Gmres, scheduler: Scheduler) -> RowField:
    """Scatter the scene's waves off its row and defects. `nodes` fixes the IFB rule."""
    light, count = scene.illumination, len(scene.illumination.waves)
    cells = Cells.solve(scene, gmres, scheduler)
    background = Background.of(scene, cells, scheduler)
    with scheduler.stage("plane waves"):
        quasi_periodic, gain, grazing = background.plane_waves(scheduler)
    if len(light.planes) == count and not len(scene.layout.cells):
        return RowField(scene, background, quasi_periodic, Sensitivity(0, gain, grazing, np.zeros(count)))

    with scheduler.stage("ifb rule"):
        transform = InverseTransform.of(background, nodes, scheduler)
        problem, rule = background.problem, transform.rule
        quasi_periodic += transform.guided_waves(light.waves)
        remote = background.remote_integral(rule, scheduler) if len(light.remote) else None

    tbc = TransparentBoundary(scene, cells)
    forcing, densities = tbc.source_forcing(), dict[int, Array]()
    if len(scene.layout.cells):
        with scheduler.stage("background green"):
            green = Convolution.accumulate(problem, rule, tbc.active, scheduler)
        with scheduler.stage("tbc"):
            arriving = quasi_periodic.leap(tbc.active, count) + (remote.leap(tbc.active) if remote else 0)
            forcing, densities, trapping = tbc.solve(green, forcing, arriving, gmres)
            gain = np.maximum(gain, trapping)

    with scheduler.stage("leap"):
        basis, mix = compress(forcing)
        own = BlochIntegral(
            rule, solve_cells(problem, rule.bloch, lambda _: basis, scheduler, rule.order), tbc.active, mix
        )
        integral = own.on(remote.rule) + remote if remote else own if len(tbc.active) else None
        problem.forget()
        local = LocalSamples.of(scene, densities, scheduler)
    sensitivity = Sensitivity(
        transform.error, gain, grazing, transform.drift(quasi_periodic, integral, count)
    )
    return RowField(
        scene, background, quasi_periodic, sensitivity, transform.modes, integral, basis, densities, local
    )
