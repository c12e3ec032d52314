"""The code in the docs runs, and their links lead somewhere."""

import doctest
import functools
import re
from pathlib import Path

import pytest

import campaign

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", (ROOT / page).read_text("utf-8"))


def executed(page):
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    return names


def test_the_tutorial(client, monkeypatch):
    monkeypatch.setattr(campaign, "run", functools.partial(campaign.run, client=client))
    names = executed("docs/tutorial.md")
    assert 3 < names["ratio"].median() < 7
    assert abs(names["slopes"].sel(solver="refined") - 1).max() < 0.02
    assert names["trial"].result["error"] == pytest.approx(names["trial"].stored["error"])
    assert (names["more"].sizes["sigma"], bool(names["more"]["status"].all())) == (4, True)
    assert all(Path(name).stat().st_size for name in ("errors.pdf", "worst.png"))
    assert (names["best"] == "refined").all()
    assert names["estimate"].count() == 32 and Path("convergence.pdf").stat().st_size


def test_the_single_trial():
    names = executed("docs/designs.md")
    assert names["tasks"].relative_error(names["estimate"].x, names["x"]) < 0.03


@pytest.mark.drill
def test_the_solver_and_its_spec(run):
    for name, language in (("mine.py", "python"), ("mine.toml", "toml")):
        Path(name).write_text(blocks("docs/own-parts.md", language)[0])
    assert run("mine.toml")["error"].sel(steps=500, solver="mine.py:solve").median() < 1e-5


@pytest.mark.drill
def test_the_examples_that_the_doctests_skip_because_they_start_workers():
    functions = (campaign.run, campaign.load, campaign.status, campaign.replay, campaign.merge)
    for function in functions:
        text = function.__doc__.replace("# doctest: +SKIP", "")
        examples = doctest.DocTestParser().get_doctest(text, {}, function.__name__, None, None)
        results = doctest.DocTestRunner().run(examples)
        assert results.attempted > 2
        assert results.failed == 0


def test_every_spec_is_valid():
    texts = blocks("docs/spec.md", "toml") + blocks("README.md", "toml")
    Path("mine.py").write_text(blocks("README.md", "python")[0])
    for k, text in enumerate(texts):
        Path(f"{k}.toml").write_text(text)
    paths = [*Path().glob("*.toml"), *(ROOT / "examples" / "findings").glob("*.toml")]
    assert len([campaign.Spec.load(path) for path in paths]) > len(texts) > 1


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#:]+)#?([^):]*)\)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", (page.parent / target).read_text("utf-8"))
            assert anchor in [
                text.lower()
                .strip("?")
                .replace(",", "")
                .replace("`", "")
                .replace("'", "")
                .replace(" ", "-")
                for text in headings
            ]
