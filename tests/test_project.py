"""The project's own files agree with each other and with the code."""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
PIXI = tomllib.loads((ROOT / "pixi.toml").read_text())
CONDA_NAMES = {"dask": "dask-core", "matplotlib": "matplotlib-base"}


def ranges(requirements):
    pairs = (re.fullmatch(r"([\w-]+)(.*)", line).groups() for line in requirements)
    return {CONDA_NAMES.get(name, name): versions for name, versions in pairs}


def test_pixi_has_the_dependencies_of_pyproject():
    assert PIXI["dependencies"] == ranges(PROJECT["dependencies"]) | {"python": "3.12.*"}
    tests = ranges(PROJECT["optional-dependencies"]["test"])
    assert PIXI["feature"]["test"]["dependencies"] == tests


def test_pixi_has_the_tasks_of_the_makefile():
    recipes = dict(re.findall(r"(?m)^(\w+):.*\n\t\$\(BIN\)/(.*)", (ROOT / "Makefile").read_text()))
    tasks = PIXI["tasks"] | PIXI["feature"]["test"]["tasks"]
    assert tasks == {name: recipes[name] for name in ("reproduce", "test")}


def test_every_dependency_is_pinned_and_nothing_else_is_in_the_constraints():
    lines = (ROOT / "constraints.txt").read_text().splitlines()[1:]
    pins = [re.fullmatch(r'([\w-]+)==[\w.]+(; python_version [<>=]+ "[\d.]+")?', x) for x in lines]
    assert all(pins)
    wanted = sum(PROJECT["optional-dependencies"].values(), PROJECT["dependencies"])
    assert {re.match(r"[\w-]+", line)[0] for line in wanted} <= {pin[1] for pin in pins}


@pytest.mark.drill
def test_the_example_recovers_a_512_by_512_image(tmp_path):
    command = [sys.executable, ROOT / "examples" / "recover_image.py"]
    output = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert output.stdout.startswith(f"{21 * 512**2:,} intensities")
    assert float(re.search(r"error (\S+)", output.stdout)[1]) < 1e-9
    assert np.asarray(Image.open(tmp_path / "recovered.png")).std() > 10
