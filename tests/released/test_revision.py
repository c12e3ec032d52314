"""The released store holds results of the first revision of `refined`."""

import tomllib
import zipfile
from pathlib import Path

import campaign
from tasks.solvers.refined import CHANGES


def test_extending_it_says_how_refined_has_changed(run, capsys):
    with zipfile.ZipFile(Path(__file__).with_name("a971153.zip")) as archive:
        archive.extractall()
    spec = tomllib.loads(Path("spec.toml").read_text())
    spec["trials"] += 1
    run(spec, "store.zarr")
    said = capsys.readouterr().err
    assert said.count(CHANGES[0]) == 1 and "--redo refined" in said
    assert campaign.status("store.zarr")["solvers"]["refined"]["revisions"] == [1, 2]
