"""Design advice."""

import numpy as np
import pytest
import xarray as xr
from IPython.lib.pretty import pretty
from scipy import integrate, stats

import analysis
from analysis.reductions.intervals import anytime_exceeds
from tests.analysis.synthetic import fill, grid, succeed_with, with_attrs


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
    exact = stats.binomtest(97, 100, alternative="greater")
    assert best.lower_limit == pytest.approx(exact.proportion_ci(1 - 0.0475 / 4).low)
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


def test_what_passes_alone_is_only_lucky_among_many():
    assert ask(designs([96])).found
    assert not ask(designs([96, *[85] * 40])).found


def test_two_hundred_trials_give_a_true_answer_among_460_designs():
    ds = grid(200, M=[16], r=np.arange(18, 41) / 16, c=np.arange(16, 36) / 10)
    rates = analysis.exact_success_rate(ds.M, ds.r, ds.c)
    best = ask(succeed_with(ds, rates, 0), sigma=0).answers[0].best
    assert rates.sel(r=best.choice["r"], c=best.choice["c"]) > 0.9
    assert best.measurements / 16 < 7.2  # The cheapest that is truly enough has 6.25 here.


def test_the_anytime_test_is_the_integral_of_likelihood_ratios():
    def ratio(k, n, p):
        mass = integrate.quad(lambda q: stats.binom.pmf(k, n, q), p, 1)[0]
        return mass / (1 - p) / stats.binom.pmf(k, n, p)

    for k, n, p in [(50, 50, 0.9), (190, 200, 0.9), (40, 60, 0.5)]:
        levels = 1 - np.array([1.001, 0.999]) / ratio(k, n, p)
        assert anytime_exceeds(np.array(k), np.array(n), p, levels).tolist() == [True, False]


def test_looking_after_every_trial_does_not_fool_the_anytime_test():
    won = (np.random.default_rng(0).random((300, 800)) < 0.9).cumsum(axis=1)
    ran = np.arange(1, 801)
    assert anytime_exceeds(won, ran, 0.9, 0.95).any(axis=1).mean() < 0.075  # 5%, and sampling
    assert (stats.binom.sf(won - 1, ran, 0.9) < 0.05).any(axis=1).mean() > 0.2


def test_trials_added_after_a_look_are_held_to_the_anytime_test():
    ds = designs([0], trials=200)
    ds = fill(ds, error=ds.trial % 20 == 0)  # 190 of 200
    assert ask(ds).found
    blocks = [{"trials": 30}, {"c": [1], "trials": 200, "top_up": [True]}]
    for spec in ({"trials": 200, "blocks": blocks}, {"precision": 0.03}):
        assert not ask(with_attrs(ds, spec=spec)).found


def test_only_the_promising_are_wanted_and_no_further_than_allowed():
    ds = designs([10, 29, 30, 30], trials=30, alpha=0.9)
    wanted = ask(ds).answers[0].wanted
    assert [(at["c"], at["alpha"], at["sigma"], at["M"]) for at, _ in wanted] == [
        (c, 0.9, 0.1, 32) for c in (2, 3, 4)
    ]
    assert all(30 < trials <= 120 for _, trials in wanted)
    capped = analysis.advise(ds, sigma=0.1, error=0.5, most_trials=100).answers[0].wanted
    assert {trials for _, trials in capped} == {100}
    assert not ask(designs([10, 100])).answers[0].wanted


def test_cells_that_no_block_asks_for_are_not_missing():
    ds = designs([100, 100, 100], sigma=[0.1, 0.2, 0.3])
    blocks = [{"c": [2, 3], "sigma": [0.1]}, {"c": [1], "sigma": [0.3]}]
    ds = with_attrs(ds, spec={"blocks": blocks})
    ds = fill(ds, status=analysis.asked(ds))
    advice = ask(ds)
    assert (advice.answers[0].best.choice["c"], advice.answers[0].notes) == (2, ())
    assert "does not run at sigma = 0.1 are left out" in str(advice)
    assert ask(ds, 0.2).judged_at == 0.3


def test_the_noises_settings_are_given_and_the_frames_are_chosen():
    ds = designs([100], noise=["field", "mine"], frame="sparse", bits=[4, 8], density=[0.1, 0.5])
    parts = {
        "noise": {"mine": {"settings": {"bits": 8}}},
        "frame": {"sparse": {"settings": {"density": 1}}},
    }
    ds = with_attrs(ds, parts=parts, solvers={"procedure_b": {"settings": {}}})
    ds = fill(ds, error=(ds.noise == "mine") & (ds.bits == 4) & (ds.density < 0.5))
    found = [(*a.given.values(), a.best.choice["density"]) for a in ask(ds).answers]
    assert found == [(32, "field", 0.1), (32, "mine", 4, 0.5), (32, "mine", 8, 0.1)]


def test_masks_are_counted_and_an_images_dimensions_are_given():
    ds = designs([100, 100, 100, 100], r=[1.0], frame="masks", ndim=[1, 2]).sel(c=[2, 4])
    answers = ask(fill(ds, error=ds.c < 2 * ds.ndim)).answers
    assert [(a.given["ndim"], a.best.masks) for a in answers] == [(1, 4), (2, 7)]
    assert "7 masks, N = 224" in str(answers[1])


def test_a_trial_with_no_value_of_the_metric_is_a_miss():
    ds = designs([100, 100])
    ds = fill(ds, peak=xr.where((ds.c == 1) & (ds.trial < 20), np.nan, 0.1))
    advice = analysis.advise(ds, sigma=0.1, error=0.5, variable="peak")
    assert advice.answers[0].best.choice["c"] == 2
    assert "Solved trials with no peak, counted as misses: 20." in str(advice)


def test_a_notebook_shows_the_text():
    advice = ask(designs([50, 100]))
    assert pretty(advice) == str(advice)
    assert str(advice).startswith("Goal: error under 0.5 with probability 0.9 at sigma = 0.1.\n")
