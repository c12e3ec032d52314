"""A store whose built-in solver has since changed, or gained a setting."""

import json
from pathlib import Path

import pytest

import analysis
import campaign
from tasks.solvers import SOLVERS
from tests.campaign.support import assert_right, assert_same, spec


def age(store, change):
    """Make a store's record of Procedure B that of an earlier release."""
    path = Path(store, "zarr.json")
    root = json.loads(path.read_text())
    solvers = json.loads(root["attributes"]["solvers"])
    change(solvers["procedure_b"])
    root["attributes"]["solvers"] = json.dumps(solvers)
    path.write_text(json.dumps(root))


def revisions(store="out.zarr"):
    return campaign.status(store)["solvers"]["procedure_b"]["revisions"]


def test_two_revisions_are_told_of_until_redone(run, command, monkeypatch, capsys, unrendered):
    run(spec(2))
    age("out.zarr", lambda record: record.pop("revisions"))
    monkeypatch.setattr(SOLVERS["procedure_b"], "changes", ("It prunes less.",))
    run(spec(2, ["procedure_b", "procedure_a"]))
    assert revisions() == [1]
    run(spec(3), "new.zarr")
    campaign.merge(["out.zarr", "new.zarr"], "both.zarr")
    assert (revisions("new.zarr"), revisions("both.zarr")) == ([2], [1, 2])

    capsys.readouterr()
    ds = run(spec(3))
    said = "revision 1 and 2 in this store, and is now at revision 2. Revision 2: It prunes less. "
    said += "To recompute them, run the spec with --redo procedure_b"
    assert capsys.readouterr().err.count(said) == 1
    assert said in command("status", "out.zarr")[1]
    assert said in command("replay", "out.zarr", "M=4", "solver=procedure_b", "trial=0")[2]
    assert "--redo procedure_b" in analysis.write_report(ds, "report").read_text()
    run(spec(3), redo="procedure_b")
    assert (revisions(), campaign.status("out.zarr")["notes"]) == ([2], [])


@pytest.mark.parametrize("given", [{}, {"kappa": 0.5}, {"kappa": [0.5, 1]}])
def test_a_new_setting_never_blocks_a_store_and_old_results_lie_at_its_default(run, given):
    before = run(spec(2))
    age("out.zarr", lambda record: record["settings"].pop("kappa"))
    ds = run(spec(2, **given))
    assert (ds["status"] > 0).all()
    assert_right(ds)
    assert_same(ds.sel(kappa=1, drop=True) if given else ds, before)
