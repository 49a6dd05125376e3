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
from fmmbie.floquet.stack import PortStack
from fmmbie.floquet.tiered import AnyProblem, Pair, TieredProblem
from fmmbie.meshing.illumination import Illumination
from fmmbie.meshing.layout import ROW, Layout
from fmmbie.meshing.scene import Scene
from fmmbie.meshing.sources import Sources
from fmmbie.numerics.arrays import Array
from fmmbie.potentials.sided import Sided
from fmmbie.problem.settings import Accuracy
from fmmbie.problem.structure import Structure
from fmmbie.runtime.scheduler import Scheduler
from fmmbie.runtime.split_matrix import SplitMatrix, StaggeredMatrix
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
    layers = problem.get("layers", ())
    structure = Structure(problem["row"], dict(problem["defects"]), problem["period"], layers=layers)
    k, waves = problem["wavenumber"], tuple(problem["waves"])
    layout, period = Layout.of(structure), structure.period
    sources = Sources.of(
        waves, layout, stored["cell"], stored["medium"], from_pairs(stored["position"]), stored["remote"]
    )
    light = Illumination(
        k, period, layout.media, layout.bottom, int(box["near"]), tuple(box["levels"]), waves, sources
    )
    boxes = zip(box["media"].tolist(), box["centres"].tolist(), box["halves"].tolist(), strict=True)
    accuracy = Accuracy(tree["accuracy"]["mesh"], tree["accuracy"]["algebra"], tree["accuracy"]["rule"], 1.0)
    return Scene(
        structure,
        layout,
        light,
        accuracy,
        read_boundaries(tree, k, len(layout.media), accuracy.algebra),
        Box(complex(box["centre"]), complex(box["half"]), period),
        {medium: Box(centre, half, period) for medium, centre, half in boxes},
        float(box["margin"]),
    )


def _row(tree: Tree, scene: Scene, defects: dict[int, SplitMatrix], scheduler: Scheduler) -> RowField:
    interface, media, periodic, known = (
        tree["interface"],
        {medium: tree["media"][str(medium)] for medium in scene.boxes},
        tree["quasi_periodic"],
        tree["sensitivity"],
    )
    tests = Sided(
        from_pairs(interface["position"]),
        interface["normal"],
        interface["value"],
        interface["slope"],
        interface["media"],
    )
    k, phases = scene.illumination.wavenumbers.tolist(), scene.illumination.phases
    ports = PortStack(
        {m: Ports(k[m], scene.boxes[m], own["ports"], own["proxies"]) for m, own in media.items()}
    )
    response, problem = _maps(tree, scene, ports, [own["channels"] for own in media.values()], scheduler)
    modes = [
        (Mode(float(beta[0]), state[0]), Mode(float(beta[1]), state[1]))
        for beta, state in zip(tree["modes"]["beta"], tree["modes"]["state"], strict=True)
    ]
    return RowField(
        scene,
        scheduler,
        Background(scene, scheduler, tests, response, problem),
        QuasiPeriodic(
            periodic["wave"],
            Bloch(phases, periodic["beta"], periodic["right"], periodic["left"]),
            periodic["state"],
        ),
        Sensitivity(known["rule"], known["gain"], known["grazing"], known["drift"]),
        modes,
        [_integral(integral, phases) for integral in tree["integrals"].values()],
        defects,
        {int(kind): np.asarray(places) for kind, places in tree.get("borrowed", {}).items()},
    )


def _maps(
    tree: Tree, scene: Scene, ports: PortStack, channels: list[Array], scheduler: Scheduler
) -> tuple[SplitMatrix, AnyProblem]:
    """X and the cell problem, whole or by tiers."""
    response = _density(scene, ROW, tree["response"], scheduler)
    if "tiers" not in tree:
        maps = tree["neighbours"], channels, tree["outward"], tree["inward"]
        return response, CellProblem.of(ports, *maps, scene.accuracy.core, scheduler)

    def blocks(name: str) -> dict[Pair, Array]:
        pairs = (key.split(",") for key in tree[name])
        return {(int(a), int(b)): np.asarray(tree[name][f"{a},{b}"]) for a, b in pairs}

    marks, tier = (np.asarray(tree["tiers"][name]) for name in ("marks", "of_unknown"))
    by_tiers = blocks("neighbours"), channels, blocks("outward"), blocks("inward")
    problem = TieredProblem.of(ports, marks, *by_tiers, scheduler)
    return StaggeredMatrix(response.height, response.rows, response.values, marks, tier), problem


def _integral(tree: Tree, phases: Array) -> BlochIntegral:
    stored = tree["rule"]
    panels = (stored[name] for name in ("branches", "arc", "low", "high", "pole", "heading"))
    rule = Rule(phases, *panels, order=int(stored["order"]), shift=float(stored["shift"]))  # type: ignore[misc]
    return BlochIntegral(
        rule, tree["waves"], tree["forcings"], np.asarray(tree["responses"]), tree["cells"], tree["mix"]
    )
