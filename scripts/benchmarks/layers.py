"""Substrates, stacks and gratings."""

import json
import statistics
import tempfile
from pathlib import Path

import numpy as np

import fmmbie
from benchmarks.tools import jobs
from benchmarks.tools.cases import CASES, error, stored
from benchmarks.tools.timing import best

ORDERS_TO_A_SIDE = 320
STACK = """wavenumber = 5.0
period = 1.0
tolerance = 1e-6
incident.angle_deg = 65
output = { points = [[0.2, 0.5], [3.1, -0.6]], efficiencies = true }
"""
SPECK = 'defect = { cell = 0, obstacle = { shape = "circle", radius = 0.1, center = [0, 0.35] } }\n'
SINE = '[[layer]]\nsurface = "sine"\namplitude = 0.1\ntop = {top}\nindex = {index}\n'


def layered_cases() -> None:
    """Each stored case with layers, with all its outputs."""
    times = []
    for path in sorted((CASES / "layers").glob("*.toml")):
        case, truth = stored(f"layers/{path.stem}")
        ((seconds, result),) = best(lambda case=case: fmmbie.solve_case(case), turns=1)
        times.append(seconds)
        accuracy = f"error {error(case, result.outputs['total'], truth):.1e} of {case.tolerance:g}"
        print(f"{path.stem}: {seconds:.2f} s, {result.report['unknowns']:,} unknowns, {accuracy}", flush=True)
    print(f"median {statistics.median(times):.2f} s, longest {max(times):.2f} s")


def lamellar() -> None:
    """The efficiencies of lamellar-metal-h to 1e-6, against the Fourier modal method of `meent`."""
    import meent

    case, _ = stored("layers/lamellar-metal-h")
    wave, metal = case.waves[1], case.structure.substrate.index.conjugate()  # meent's loss is negative
    truth = json.loads((CASES / "layers/lamellar-metal-h.json").read_text())["efficiencies"][1]

    def ours() -> np.ndarray:
        return fmmbie.solve(case.structure, wave, case.wavenumber, 1e-6).efficiencies()[0].reflected

    def theirs() -> np.ndarray:
        # Its half-spaces must be clear, so the substrate is a layer of 42 skin depths.
        grating = {
            "period": [1.0],
            "thickness": [1.0, 1.0],
            "ucell": np.array([[[metal, 1]], [[metal, metal]]]),
        }
        light = {
            "pol": 1,
            "theta": np.radians(90 - wave.angle_deg),
            "wavelength": 1.0,
            "n_top": 1,
            "n_bot": 1,
        }
        solver = meent.call_mee(0, fto=[ORDERS_TO_A_SIDE], fourier_type=1, **grating, **light)
        return solver.conv_solve().res.de_ri.ravel()[ORDERS_TO_A_SIDE + np.array(truth["orders"])]

    timed = best(ours, theirs, turns=2)
    for name, (seconds, reflected) in zip(("fmmbie", "meent"), timed, strict=True):
        print(f"{name}: {seconds:.2f} s, error {abs(reflected - truth['reflected']).max():.1e}")
    print(f"{timed[1][0] / timed[0][0]:.1f} times faster")


def many_layers() -> None:
    """10 and 100 sinusoidal layers under a plane wave, to 1e-6: alone, and with a speck of dust."""
    for name, defect, loss in (("layers", "", 0.0), ("absorbing layers with a defect", SPECK, 0.05)):
        few, many = (_stack(count, defect, loss) for count in (10, 100))
        print(f"10 {name}: {few}; 100: {many}")
        ratios = many.seconds / few.seconds, many.gigabytes / few.gigabytes
        print("  {:.1f} times the time, and {:.1f} times the memory".format(*ratios), flush=True)
    print(f"10 clear layers with a defect: {_stack(10, SPECK, 0.0)}")


def _stack(count: int, defect: str, loss: float) -> jobs.Job:
    layers = [SINE.format(top=-0.4 * n, index=[(1.5, 1.2, 1.35)[n % 3], loss]) for n in range(count)]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "stack.toml")
        path.write_text("".join([STACK, defect, *layers]))
        return jobs.run(path)


def wide_grating() -> None:
    """Glass gratings of 100 wavelengths to a period, with a defect, to 1e-6: a sine, and tall ridges."""
    for name in ("glass-grating-100", "glass-ridges-100"):
        print(f"{name}: {jobs.run(CASES / 'scale' / f'{name}.toml')}", flush=True)


BENCHMARKS = layered_cases, lamellar, many_layers, wide_grating
