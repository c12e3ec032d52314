"""Record a release: `python -m tests.released.record COMMIT`, in a checkout of that commit.

It writes COMMIT.json, with the names, flags and keys that a program can depend on, and COMMIT.zip,
with the files of `sample` and the store, designs and numbers that the release makes of them.
"""

import contextlib
import json
import runpy
import shutil
import sys
import tempfile
from pathlib import Path

import campaign
from campaign.spec.own import from_function
from tests.released import surface

HERE = Path(__file__).parent


def as_json(sections):
    """JSON with a line for each name, so that it reads well in a diff."""

    def lines(rows):
        return ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in rows.items())

    tables = (f'"{title}": {{\n{lines(rows)}\n}}' for title, rows in sections.items())
    return "{" + ",\n".join(tables) + "}\n"


def hashes(program):
    """The hash by which a store would know each of the program's functions."""
    return {name: from_function(part).hash for name, part in program["functions"]().items()}


def fill_archive():
    """Add to the sample's files, in the current folder, all that this release makes of them."""
    campaign.run("spec.toml", "store.zarr", workers=1, dashboard="127.0.0.1:0")
    program = runpy.run_path("program.py")
    for name, design in program["designs"]().items():
        design.save(name)
    results = {"numbers": program["numbers"](), "hashes": hashes(program)}
    Path("program.json").write_text(as_json(results))
    for lock in Path().glob(".store.zarr.*"):
        lock.unlink()
    shutil.rmtree("__pycache__", ignore_errors=True)


def main(commit):
    sections = {"names": surface.names(), "flags": surface.flags(), "keys": surface.keys()}
    (HERE / f"{commit}.json").write_text(as_json(sections))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(HERE / "sample", folder, dirs_exist_ok=True)
        fill_archive()
        shutil.make_archive(str(HERE / commit), "zip", folder)


if __name__ == "__main__":
    main(sys.argv[1])
