"""Installs outside the checkout. They borrow this environment's dependencies, so they need no network."""

import ast
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import fmmbie

ROOT = Path(__file__).parents[1]
PIP = [sys.executable, "-m", "pip", "--quiet"]
OFFLINE = ["--no-index", "--no-deps", "--no-build-isolation"]


def run(*words, **options):
    done = subprocess.run(words, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_install_outside_the_checkout_solves_example_1(tmp_path, route):
    """The wheel is built with the C compiler, and the other without one."""
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "fmmbie", source / "fmmbie", ignore=shutil.ignore_patterns("__pycache__", "*.so"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, source)
    if route == "wheel":
        run(*PIP, "wheel", *OFFLINE, "--wheel-dir", tmp_path, source)
        (package,) = tmp_path.glob("fmmbie-*.whl")
    else:
        git = "git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.org"
        for words in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Test"]):
            run(*git, *words)
        package = f"git+{source.as_uri()}"
    run(*PIP, "install", *OFFLINE, "--target", site, package, env=os.environ | {"CC": "false"})
    assert len(list(site.rglob("_loops*.so"))) == (route == "wheel")
    shutil.rmtree(source)

    outside = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    assert run(sys.executable, "-c", "import fmmbie; print(fmmbie.__file__)", **outside).startswith(str(site))
    shipped = {path.relative_to(site) for path in site.rglob("*")}
    assert {path.relative_to(ROOT) for path in ROOT.glob("fmmbie/**/*.py")} <= shipped
    assert {Path("fmmbie/py.typed"), Path("fmmbie/__init__.pyi")} <= shipped
    assert list(site.glob("fmmbie-*.dist-info/licenses/LICENSE"))
    result = json.loads(run(site / "bin/fmmbie", "solve", "example1", "--json", **outside))
    answer = json.loads((ROOT / "tests/cases/paper/example1-k1.25.json").read_text())
    assert result["total"][0][-1] == pytest.approx(answer["total"][0][-1], abs=1e-12)


def test_every_public_name_exists_and_is_typed():
    stub = ast.parse((ROOT / "fmmbie/__init__.pyi").read_text())
    typed = {alias.asname: node.module for node in stub.body for alias in getattr(node, "names", ())}
    assert sorted(typed) == fmmbie.__all__
    for name, module in typed.items():
        assert getattr(fmmbie, name) is getattr(sys.modules[module], name)


def test_the_citation_has_this_version():
    assert f"\nversion: {fmmbie.__version__}\n" in (ROOT / "CITATION.cff").read_text()
