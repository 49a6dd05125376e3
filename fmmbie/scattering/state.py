"""A solution as nested dictionaries of arrays, numbers and strings.

Result files store this tree, so its names and meanings are part of their format. It holds what was
solved for; what follows from the inputs by a formula, such as panels from their cuts, is rebuilt.
"""

import json
from dataclasses import fields
from typing import Any

import numpy as np

from fmmbie.floquet.bloch import Bloch
from fmmbie.floquet.lattice import Lattice
from fmmbie.floquet.packet import Packet
from fmmbie.floquet.ports import Box, Ports
from fmmbie.floquet.problem import CellProblem
from fmmbie.floquet.rule import Rule
from fmmbie.geometry import shapes
from fmmbie.geometry.curve import Curve
from fmmbie.geometry.panels import Cuts
from fmmbie.geometry.points import Points
from fmmbie.potentials import conditions
from fmmbie.potentials.kernels import Poles
from fmmbie.scattering import incident
from fmmbie.scattering.account import Account
from fmmbie.scattering.background import Background, Steady
from fmmbie.scattering.edges import Local
from fmmbie.scattering.field import Field
from fmmbie.scattering.illumination import Illumination, Sources
from fmmbie.scattering.layout import Layout
from fmmbie.scattering.lone import LoneField
from fmmbie.scattering.mesh import Mesh, Piece
from fmmbie.scattering.row import RowField, Sensitivity
from fmmbie.scattering.scene import Scene
from fmmbie.scattering.settings import Accuracy
from fmmbie.scattering.structure import Obstacle, Structure
from fmmbie.scattering.transform import Mode
from fmmbie.work import Work

Tree = dict[str, Any]

_INPUTS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        shapes.Circle, shapes.Drop, shapes.Ellipse, shapes.Kite, shapes.Polygon, shapes.Rectangle,
        shapes.Star, Curve,
        conditions.Hard, conditions.Impedance, conditions.Penetrable, conditions.Soft,
        incident.GuidedWave, incident.PlaneWave, incident.PointSource, Obstacle, complex,
    )
}  # fmt: skip


def pack(field: Field, account: Account, seconds: dict[str, float]) -> Tree:
    tree = {"scene": _pack_scene(field.scene), "account": _plain(account), "seconds": json.dumps(seconds)}
    if isinstance(field, LoneField):
        return {**tree, "density": field.density}
    assert isinstance(field, RowField)
    background, modes = field.background, [mode for pair in field.modes for mode in pair]
    tree["background"] = {**_plain(background, "scene", "problem"), **_plain(background.problem, "lattice")}
    tree["ports"] = _plain(background.ports, "k", "box")
    tree["steady"] = {**_plain(field.steady, "bloch"), **_plain(field.steady.bloch)}
    tree["sensitivity"] = _plain(field.sensitivity)
    tree["modes"] = {name: np.array([getattr(mode, name) for mode in modes]) for name in ("beta", "state")}
    tree["densities"] = np.concatenate(
        [np.zeros((0, field.waves), complex), *(field.defects[j] for j in sorted(field.defects))]
    )
    tree["basis"], tree["local"] = field.basis, _plain(field.local)
    if field.packet:
        tree["packet"], tree["rule"] = _plain(field.packet, "rule"), _plain(field.packet.rule, "phase")
    return tree


def unpack(tree: Tree) -> tuple[Field, Account, dict[str, float]]:
    scene, account = _unpack_scene(tree["scene"]), _build(Account, tree["account"])
    seconds = json.loads(tree["seconds"])
    if not scene.layout.periodic:
        return LoneField(scene, tree["density"]), account, seconds
    ports = _build(Ports, tree["ports"], k=scene.k, box=scene.box)
    problem = _build(CellProblem, tree["background"], lattice=Lattice.of(ports, Work()))
    background = _build(Background, tree["background"], scene=scene, problem=problem)
    steady = _build(Steady, tree["steady"], bloch=_build(Bloch, tree["steady"]))
    packet = None
    if "packet" in tree:
        packet = _build(Packet, tree["packet"], rule=_build(Rule, tree["rule"], phase=scene.phase))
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
    local = _build(Local, tree["local"])
    field = RowField(scene, background, steady, sensitivity, pairs, packet, tree["basis"], defects, local)
    return field, account, seconds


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
            **_plain(light.sources, "poles"),
            **_plain(light.sources.poles, "points"),
            **_plain(light.sources.poles.points),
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
    poles = _build(Poles, tree["sources"], points=_build(Points, tree["sources"]))
    sources = _build(Sources, tree["sources"], poles=poles)
    light = Illumination(
        inputs["k"], period, int(tree["near"]), tuple(tree["levels"]), tuple(inputs["waves"]), sources
    )
    cuts = (
        Cuts(part[:, 0].astype(int), part[:, 1], part[:, 2])
        for part in np.split(tree["cuts"], np.cumsum(tree["panels"]))
    )
    meshes = [Mesh(tuple(Piece(placed, next(cuts)) for placed in contents)) for contents in layout.contents]
    box = Box(complex(tree["box"][0]), complex(tree["box"][1]), period)
    return Scene(
        structure, layout, light, _build(Accuracy, tree["accuracy"]), meshes, box, float(tree["margin"])
    )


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
