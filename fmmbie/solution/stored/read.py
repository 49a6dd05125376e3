"""From a tree to a field. Each rank keeps its own rows of the densities."""

import json
from dataclasses import replace
from typing import Any

import numpy as np

from fmmbie.errors import InputError
from fmmbie.fields.field import Field
from fmmbie.fields.lone import LoneField
from fmmbie.fields.row import RowField
from fmmbie.floquet.bloch import Bloch
from fmmbie.floquet.integral import BlochIntegral
from fmmbie.floquet.ports import Box, Ports
from fmmbie.floquet.problem import CellProblem
from fmmbie.floquet.rule import Rule
from fmmbie.meshing.illumination import Illumination, Sources, source_functionals
from fmmbie.meshing.layout import ROW, Layout
from fmmbie.meshing.scene import Scene
from fmmbie.potentials.kernels import Functionals
from fmmbie.problem.settings import Accuracy
from fmmbie.problem.structure import Structure
from fmmbie.runtime.scheduler import Scheduler
from fmmbie.runtime.split_matrix import SplitMatrix
from fmmbie.solution.diagnostics import Diagnostics
from fmmbie.solution.stored.boundaries import read_boundaries, trace_scale
from fmmbie.solution.stored.format1 import upgraded
from fmmbie.solution.stored.schema import FORMAT_VERSION, Tree, from_json, from_pairs
from fmmbie.solver.background import Background, QuasiPeriodic, Sensitivity
from fmmbie.solver.transform import Mode


def read(tree: Tree, scheduler: Scheduler) -> tuple[Field, Diagnostics]:
    """A tree of any format up to this one. Collective."""
    tree = upgraded(tree)
    if tree["format"] > FORMAT_VERSION:
        raise InputError("format", f"is {tree['format']}, newer than this fmmbie reads; upgrade fmmbie")
    scene, said = _scene(tree), tree["diagnostics"]
    diagnostics = Diagnostics(
        said["tolerance"], said["krylov"], said["iterations"], said["error"], said["cause"], said["single"]
    )
    scheduler.seconds.update(json.loads(said["seconds"]))
    densities = {
        int(kind): _density(scene, int(kind), traces, scheduler) for kind, traces in tree["densities"].items()
    }
    if "row" in tree:
        return _row(tree["row"], scene, densities, scheduler), diagnostics
    density = densities[0] if densities else SplitMatrix.absent(0, len(scene.illumination.waves))
    return LoneField(scene, scheduler, density), diagnostics


def _density(scene: Scene, kind: int, traces: Any, scheduler: Scheduler) -> SplitMatrix:
    own = SplitMatrix.share_of(traces, scheduler.communicator)
    return replace(own, values=own.values / trace_scale(scene.boundaries[kind])[own.rows, None])


def _scene(tree: Tree) -> Scene:
    problem, box, stored = from_json(tree["problem"]), tree["box"], tree["sources"]
    structure = Structure(problem["row"], dict(problem["defects"]), problem["period"])
    k, waves = problem["wavenumber"], tuple(problem["waves"])
    functionals = source_functionals([waves[i] for i in stored["wave"]], from_pairs(stored["position"]))
    sources = Sources(stored["wave"], functionals, stored["cell"], stored["host"], stored["remote"])
    light = Illumination(k, structure.period, int(box["near"]), tuple(box["levels"]), waves, sources)
    accuracy = Accuracy(tree["accuracy"]["mesh"], tree["accuracy"]["algebra"], tree["accuracy"]["rule"], 1.0)
    return Scene(
        structure,
        Layout.of(structure),
        light,
        accuracy,
        read_boundaries(tree, k, accuracy.algebra),
        Box(complex(box["centre"]), complex(box["half"]), structure.period),
        float(box["margin"]),
    )


def _row(tree: Tree, scene: Scene, defects: dict[int, SplitMatrix], scheduler: Scheduler) -> RowField:
    interface, cover, periodic, known = (
        tree["interface"],
        tree["media"]["0"],
        tree["quasi_periodic"],
        tree["sensitivity"],
    )
    tests = Functionals(
        from_pairs(interface["position"]), interface["normal"], interface["value"], interface["slope"]
    )
    ports = Ports(scene.k, scene.box, cover["ports"], cover["proxies"])
    maps = tree["neighbours"], cover["channels"], tree["outward"], tree["inward"]
    problem = CellProblem.of(ports, *maps, scene.accuracy.algebra, scheduler)
    modes = [
        (Mode(float(beta[0]), state[0]), Mode(float(beta[1]), state[1]))
        for beta, state in zip(tree["modes"]["beta"], tree["modes"]["state"], strict=True)
    ]
    return RowField(
        scene,
        scheduler,
        Background(scene, scheduler, tests, _density(scene, ROW, tree["response"], scheduler), problem),
        QuasiPeriodic(
            periodic["wave"], Bloch(periodic["beta"], periodic["right"], periodic["left"]), periodic["state"]
        ),
        Sensitivity(known["rule"], known["gain"], known["grazing"], known["drift"]),
        modes,
        [_integral(integral, scene.phase) for integral in tree["integrals"].values()],
        defects,
    )


def _integral(tree: Tree, phase: complex) -> BlochIntegral:
    stored = tree["rule"]
    panels = (stored[name] for name in ("arc", "low", "high", "pole", "heading"))
    rule = Rule(phase, *panels, order=int(stored["order"]), shift=float(stored["shift"]))  # type: ignore[misc]
    return BlochIntegral(
        rule, tree["waves"], tree["forcings"], np.asarray(tree["responses"]), tree["cells"], tree["mix"]
    )
