"""The manual's code and the examples on masks, and the literature's success rates."""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy
from PIL import Image

import campaign
import tasks

ROOT = Path(__file__).parents[3]


def test_the_manual():
    page = (ROOT / "docs" / "masks.md").read_text("utf-8")
    blocks, names = dict(re.findall(r"(?ms)^```(\w*)\n(.*?)^```", page)), {}
    exec(blocks["python"], names)
    assert tasks.relative_error(names["image"], names["x"]) < 1e-12
    Path("spec.toml").write_text(blocks["toml"])
    assert campaign.Spec.load("spec.toml").trials == 20


@pytest.mark.drill
def test_a_campaign_on_an_image(run):
    np.save("image.npy", np.random.default_rng(0).normal(size=(6, 10, 2)) @ [1, 1j])
    grid = {"r": 1, "c": 4, "frame": "masks", "graph": "shifts", "signal": "image.npy"}
    grid |= {"M": 60, "mask": ["binary", "octanary"]}
    ds = run({"trials": 2, "solvers": ["refined", "procedure_b"], "grid": grid})
    assert ds["error"].size == 8
    assert (ds["error"] < 1e-9).all()
    assert (ds["measurements"] == 7 * 60).all()


@pytest.mark.drill
def test_the_example_recovers_a_photograph(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["recover_photograph.py"])
    runpy.run_path(str(ROOT / "examples" / "recover_photograph.py"), run_name="__main__")
    assert float(re.search(r"error (\S+)", capsys.readouterr().out)[1]) < 0.035
    assert np.asarray(Image.open("photograph.png")).std() > 10


def successes(solver, masks, trials):
    count = 0
    for trial in range(trials):
        rng = np.random.default_rng([masks, trial])
        design = tasks.design_masks(1024, masks, 0, mask="quaternary", rng=rng)
        x = tasks.draw_signal(design, rng=rng)
        count += tasks.relative_error(solver(design, design.measure(x), rng=rng), x) < 1e-5
    return count


@pytest.mark.drill
@pytest.mark.parametrize(
    ("masks", "rate", "trials"), [(3, 0, 10), (4, 0.056, 40), (5, 0.965, 40), (6, 1, 10)]
)
def test_wirtinger_flow_succeeds_as_often_as_chen_and_candes_report(masks, rate, trials):
    published = runpy.run_path(str(ROOT / "examples" / "findings" / "masks_published.py"))
    count = successes(published["wirtinger_flow"], masks, trials)
    assert scipy.stats.binomtest(count, trials, rate).pvalue > 0.002


def test_refined_needs_only_four_plain_masks():
    assert successes(lambda design, z, rng: tasks.retrieve(design, z).x, 4, 10) >= 9
