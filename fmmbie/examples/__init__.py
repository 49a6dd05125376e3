"""The three examples of Lu, Shen and Zhang (arXiv:2512.12414), as case files."""

import os
from pathlib import Path

NAMES = ("example1", "example2", "example3")


def path(name: str) -> Path:
    return Path(__file__).with_name(f"{name}.toml")


def locate(given: str) -> str:
    """The path of the example called `given`, unless a file has that name or no example has."""
    return str(path(given.lower())) if given.lower() in NAMES and not os.path.isfile(given) else given
