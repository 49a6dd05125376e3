#!/usr/bin/env python3
"""Redraw the pictures of the bundled cases: the README's gallery, and those of docs/layers.md."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import fmmbie
from fmmbie import Result, examples

IMAGES = Path(__file__).resolve().parents[1] / "docs" / "images"
INCHES, DPI = (4.0, 2.5), 100  # of a picture in the gallery


def bare(figure: Figure) -> Figure:
    """A field without its axes and colour bar, which are unreadable at this size."""
    axes, colour_bar = figure.axes
    colour_bar.remove()
    figure.set(layout_engine="none", size_inches=INCHES)
    axes.set(title="", position=(0, 0, 1, 1))
    axes.set_axis_off()
    return figure


def field(part: str, result: Result) -> Figure:
    return bare(fmmbie.plot.field(result, part))


def sharpest_mode(result: Result) -> Figure:
    sharpest = max(result.resonances, key=lambda one: one.quality)
    return bare(fmmbie.plot.field(sharpest, window=(-2400, 2400, -1500, 1500), pixels=240))


def absorption(result: Result) -> Figure:
    solved = result.outputs["wavelength"]
    wavelengths = np.linspace(solved.min(), solved.max(), 2000)
    figure = Figure(INCHES, layout="constrained")
    axes = figure.add_subplot(xlabel="wavelength (nm)", ylabel="absorbed", ylim=(0, 1))
    axes.plot(wavelengths, result.spectrum(wavelengths)["absorbed"], color="goldenrod", lw=2.5)
    axes.margins(x=0)
    return figure


PICTURES: dict[str, Callable[[Result], Figure]] = {
    "cavity": sharpest_mode,
    "coupler": partial(field, "real"),
    "gold-grating": absorption,
    "noise-barrier": partial(field, "real"),
    "lenses": partial(field, "magnitude"),
    "missing-ridge": partial(fmmbie.plot.field, part="defect", window=(-5, 5, -2.5, 2)),
    "plasmon-slit": partial(fmmbie.plot.field, window=(-4000, 4000, -1200, 2000)),
}


def draw(name: str, result: Result) -> None:
    PICTURES[name](result).savefig(IMAGES / f"{name}.png", dpi=DPI)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PICTURES, default=list(PICTURES))
    for name in parser.parse_args().only:
        draw(name, fmmbie.solve_case(fmmbie.load_case(examples.path(name))))
        print(f"drew {name}")


if __name__ == "__main__":
    main()
