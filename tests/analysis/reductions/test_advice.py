"""Design advice."""

import pytest
import xarray as xr
from scipy import stats

import analysis
from tests.analysis.synthetic import fill, grid, with_attrs


def designs(successes, trials=100, solvers=("procedure_b",), **axes):
    """Designs c = 1, 2, ..., dearer in that order, with these counts of errors of zero."""
    ds = grid(trials, solvers, c=list(range(1, len(successes) + 1)), **{"sigma": [0.1]} | axes)
    return fill(ds, error=ds.trial >= xr.DataArray(successes, dims="c"))


def ask(ds, sigma=0.1):
    return analysis.advise(ds, sigma=sigma, error=0.5, confidence=0.9)


def test_the_cheapest_design_whose_exact_limit_suffices():
    advice = ask(designs([50, 93, 97, 100]))
    best = advice.answers[0].best
    assert advice.found
    assert best.choice == {"solver": "procedure_b", "r": 3, "c": 3}
    assert best.measurements == 3 * 32 * 5.5
    limit = stats.binomtest(97, 100, alternative="greater").proportion_ci().low
    assert best.lower_limit == pytest.approx(limit)
    assert "Cheaper, but with too few trials to tell: 1 candidate" in str(advice)


def test_too_few_trials_says_how_many_would_do():
    advice = ask(designs([28], trials=28))
    assert not advice.found
    assert "Too few trials to tell" in str(advice)
    assert "run 29 trials a cell" in str(advice)  # 0.9**29 < 0.05 < 0.9**28
    assert ask(designs([29], trials=29)).found
    adaptive = with_attrs(designs([28], trials=28), spec={"precision": 0.1})
    assert "remove precision" in str(ask(adaptive))


def test_no_design_meets_the_goal():
    advice = ask(designs([10, 60]))
    assert not advice.found
    assert "No design that was run meets the goal" in str(advice)
    assert "c = 2" in str(advice)
    assert "Next: add larger r and c" in str(advice)


def test_yardsticks_are_never_advised():
    ds = designs([100], solvers=["oracle_all", "peek", "procedure_b"])
    ds = with_attrs(
        fill(ds, error=ds.solver == "procedure_b"), solvers={"peek": {"yardstick": True}}
    )
    assert not ask(ds).found
    assert "only yardsticks" in str(ask(ds.sel(solver="oracle_all")))


def test_sigma_is_rounded_up_and_never_extrapolated():
    ds = designs([100, 100], sigma=[0.1, 0.3])
    ds = fill(ds, error=(ds.c == 1) & (ds.sigma > 0.2))
    for sigma, judged, c in [(0, 0.1, 1), (0.1, 0.1, 1), (0.11, 0.3, 2), (0.1 + 0.2, 0.3, 2)]:
        advice = ask(ds, sigma)
        assert (advice.judged_at, advice.answers[0].best.choice["c"]) == (judged, c)
    assert not ask(ds, 0.31).found
    assert "Add sigma = 0.31" in str(ask(ds, 0.31))


def test_an_easier_problem_is_no_answer_to_a_harder_one():
    ds = designs([100, 100], M=[16, 64], noise=["field", "intensity"])
    ds = fill(ds, error=(ds.noise == "intensity") | ((ds.M == 64) & (ds.c == 1)))
    found = {tuple(a.given.values()): a.best and a.best.choice["c"] for a in ask(ds).answers}
    assert found == {
        (16, "field"): 1,
        (64, "field"): 2,
        (16, "intensity"): None,
        (64, "intensity"): None,
    }


def test_failed_and_waiting_cells_are_told():
    ds = designs([100, 100, 100])
    status = xr.where(ds.c == 1, 0, xr.where((ds.c == 2) & (ds.trial < 30), 3, 1))
    advice = ask(fill(ds, status=status))
    assert advice.answers[0].best.choice["c"] == 3
    assert "Not run yet: 1 candidate." in str(advice)
    assert "counted as misses: 30." in str(advice)


def test_a_setting_is_advised_only_to_a_solver_that_takes_it():
    ds = designs([100], solvers=["plain", "tuned"], alpha=[0.9, 0.99])
    ds = with_attrs(ds, solvers={"plain": {"settings": {}}, "tuned": {"settings": {"alpha": 1}}})
    tuned = fill(ds, error=(ds.solver == "plain") | (ds.alpha == 0.9))
    assert ask(tuned).answers[0].best.choice["alpha"] == 0.99
    plain = ask(fill(ds, error=ds.solver == "tuned")).answers[0].best
    assert (plain.choice, plain.trials) == ({"solver": "plain", "r": 3, "c": 1}, 100)
