#!/usr/bin/env python3
"""Measure the figures of docs/performance.md. Name some benchmarks or groups, or none for all of them.

A group is a module of scripts/benchmarks, which lists its functions in BENCHMARKS.
"""

import argparse
import os
import pkgutil
from collections.abc import Callable
from importlib import import_module
from pathlib import Path

Benchmarks = dict[str, Callable[[], None]]


def groups() -> dict[str, Benchmarks]:
    found = {}
    for module in pkgutil.iter_modules([str(Path(__file__).parent / "benchmarks")]):
        if runs := getattr(import_module(f"benchmarks.{module.name}"), "BENCHMARKS", ()):
            found[module.name] = {run.__name__.replace("_", "-"): run for run in runs}
    return found


def main() -> None:
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"  # before NumPy loads
    by_group = groups()
    everything = {name: run for group in by_group.values() for name, run in group.items()}
    listing = []
    for title, group in by_group.items():
        listing += [f"{title}:", *(f"  {name:18}{run.__doc__}" for name, run in group.items())]
    parser = argparse.ArgumentParser(
        description=__doc__, epilog="\n".join(listing), formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="NAME")
    asked = parser.parse_args().names or list(by_group)
    names = [name for word in asked for name in by_group.get(word, [word])]
    if unknown := set(names) - set(everything):
        parser.error(f"there is no benchmark {unknown.pop()}; see --help")
    for name in names:
        print(f"== {name}", flush=True)
        everything[name]()


if __name__ == "__main__":
    main()
