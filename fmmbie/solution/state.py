"""A solution as nested dictionaries of arrays, numbers and strings.

Result files store this tree, so its names and meanings are part of their format. It holds what was
solved for; what follows from the inputs by a formula, such as panels from their cuts, is rebuilt.
"""

import json
from dataclasses import fields
from typing import Any

import numpy as np

from fmmbie.fields.field import Field
from fmmbie.fields.lone import LoneField
from fmmbie.fields.row import RowField, Sensitivity
from fmmbie.floquet.bloch import Bloch
from fmmbie.floquet.integral import BlochIntegral
from fmmbie.floquet.lattice import Lattice
from fmmbie.floquet.ports import Box, Ports
from fmmbie.floquet.problem import CellProblem
from fmmbie.floquet.rule import Rule
from fmmbie.geometry import shapes
from fmmbie.geometry.curve import Curve
from fmmbie.geometry.panels import Cuts
from fmmbie.geometry.points import Points
from fmmbie.meshing.illumination import Illumination, Sources
from fmmbie.meshing.layout import Layout
from fmmbie.meshing.mesh import Mesh, Piece
from fmmbie.meshing.scene import Scene
from fmmbie.potentials.body import CornerStore
from fmmbie.potentials.kernels import Functionals
from fmmbie.problem import incident, materials
from fmmbie.problem.settings import Accuracy
from fmmbie.problem.structure import Obstacle, Structure
from fmmbie.runtime.scheduler import Scheduler
from fmmbie.solution.diagnostics import Diagnostics
from fmmbie.solver.background import Background, QuasiPeriodic
from fmmbie.solver.rayleigh_samples import LocalSamples
from fmmbie.solver.transform import Mode

Tree = dict[str, Any]

_INPUTS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        shapes.Circle, shapes.Drop, shapes.Ellipse, shapes.Kite, shapes.Polygon, shapes.Rectangle,
        shapes.Star, Curve,
        materials.Hard, materials.Impedance, materials.Penetrable, materials.Soft,
        incident.GuidedWave, incident.PlaneWave, incident.PointSource, Obstacle, complex,
    )
}  # fmt: skip


def pack(field: Field, diagnostics: Diagnostics, seconds: dict[str, float]) -> Tree:
    tree = {"scene": _pack_scene(field.scene), "account": _plain(diagnostics), "seconds": json.dumps(seconds)}
    if isinstance(field, LoneField):
        return {**tree, "density": field.density}
    assert isinstance(field, RowField)
    background, modes = field.background, [mode for pair in field.modes for mode in pair]
    tree["background"] = {**_plain(background, "scene", "problem"), **_plain(background.problem, "lattice")}
    tree["ports"] = _plain(background.ports, "k", "box")
    tree["steady"] = {**_plain(field.quasi_periodic, "bloch"), **_plain(field.quasi_periodic.bloch)}
    tree["sensitivity"] = _plain(field.sensitivity)
    tree["modes"] = {name: np.array([getattr(mode, name) for mode in modes]) for name in ("beta", "state")}
    tree["densities"] = np.concatenate(
        [np.zeros((0, field.waves), complex), *(field.defects[j] for j in sorted(field.defects))]
    )
    tree["basis"], tree["local"] = field.basis, _plain(field.local)
    if field.integral:
        tree["packet"], tree["rule"] = _plain(field.integral, "rule"), _plain(field.integral.rule, "phase")
    return tree


def unpack(tree: Tree) -> tuple[Field, Diagnostics, dict[str, float]]:
    scene, diagnostics = _unpack_scene(tree["scene"]), _build(Diagnostics, tree["account"])
    seconds = json.loads(tree["seconds"])
    if not scene.layout.periodic:
        return LoneField(scene, tree["density"]), diagnostics, seconds
    ports = _build(Ports, tree["ports"], k=scene.k, box=scene.box)
    problem = _build(CellProblem, tree["background"], lattice=Lattice.of(ports, Scheduler()))
    background = _build(Background, tree["background"], scene=scene, problem=problem)
    quasi_periodic = _build(QuasiPeriodic, tree["steady"], bloch=_build(Bloch, tree["steady"]))
    integral = None
    if "packet" in tree:
        integral = _build(BlochIntegral, tree["packet"], rule=_build(Rule, tree["rule"], phase=scene.phase))
    modes = [
        Mode(float(beta), state)
        for beta, state in zip(tree["modes"]["beta"], tree["modes"]["state"], strict=True)
    ]
    solid = scene.layout.kinds > 0
    ends = np.cumsum([scene.meshes[kind].unknowns for kind in scene.layout.kinds[solid]], dtype=int)
    defects = dict(zip(scene.layout.cells[solid].tolist(), np.split(tree["densities"], ends), strict=False))
    pairs, sensitivity = (
        list(zip(modes[::2], modes[1::2], strict=True)),
        _build(Sensitivity, tree["sensitivity"]),
    )
    local = _build(LocalSamples, tree["local"])
    field = RowField(
        scene, background, quasi_periodic, sensitivity, pairs, integral, tree["basis"], defects, local
    )
    return field, diagnostics, seconds


def _pack_scene(scene: Scene) -> Tree:
    structure, light = scene.structure, scene.illumination
    cuts = [piece.cuts for mesh in scene.meshes for piece in mesh.pieces]
    inputs = {
        "row": structure.row,
        "defects": list(structure.defects.items()),
        "period": structure.period,
        "waves": light.waves,
        "k": light.k,
    }
    return {
        "inputs": json.dumps(inputs, default=_encode),
        "accuracy": _plain(scene.accuracy),
        "box": np.array([scene.box.centre, scene.box.half]),
        "margin": scene.margin,
        "near": light.near,
        "levels": np.array(light.levels),
        "sources": {
            **_plain(light.sources, "functionals"),
            **_plain(light.sources.functionals, "points"),
            **_plain(light.sources.functionals.points),
        },
        "panels": np.array([len(own.arc) for own in cuts], int),
        "cuts": np.concatenate(
            [np.zeros((0, 3)), *(np.column_stack([own.arc, own.low, own.high]) for own in cuts)]
        ),
    }


def _unpack_scene(tree: Tree) -> Scene:
    inputs = json.loads(tree["inputs"], object_hook=_decode)
    structure = Structure(inputs["row"], dict(inputs["defects"]), inputs["period"])
    layout, period = Layout.of(structure), structure.period
    functionals = _build(Functionals, tree["sources"], points=_build(Points, tree["sources"]))
    sources = _build(Sources, tree["sources"], functionals=functionals)
    light = Illumination(
        inputs["k"], period, int(tree["near"]), tuple(tree["levels"]), tuple(inputs["waves"]), sources
    )
    cuts = (
        Cuts(part[:, 0].astype(int), part[:, 1], part[:, 2])
        for part in np.split(tree["cuts"], np.cumsum(tree["panels"]))
    )
    meshes = [Mesh(tuple(Piece(placed, next(cuts)) for placed in contents)) for contents in layout.contents]
    box = Box(complex(tree["box"][0]), complex(tree["box"][1]), period)
    accuracy = _build(Accuracy, tree["accuracy"])
    boundaries = [mesh.boundary(light.k, CornerStore(accuracy.algebra)) for mesh in meshes]
    return Scene(structure, layout, light, accuracy, boundaries, box, float(tree["margin"]), meshes)


def _plain(instance: Any, *without: str) -> Tree:
    return {
        field.name: getattr(instance, field.name) for field in fields(instance) if field.name not in without
    }


def _build(kind: Any, tree: Tree, **given: Any) -> Any:
    stored = {field.name: tree[field.name] for field in fields(kind) if field.name not in given}
    return kind(
        **{name: value.item() if isinstance(value, np.generic) else value for name, value in stored.items()},
        **given,
    )


def _encode(value: Any) -> Tree:
    parts = {"real": value.real, "imag": value.imag} if isinstance(value, complex) else _plain(value)
    return {"type": type(value).__name__, **parts}


def _decode(tree: Tree) -> Any:
    def frozen(value: Any) -> Any:
        return tuple(map(frozen, value)) if isinstance(value, list) else value

    if "type" not in tree:
        return tree
    return _INPUTS[tree.pop("type")](**{name: frozen(value) for name, value in tree.items()})
