"""The terminal's table leads with what a campaign was asking."""

from campaign.monitor.summary import table


def printed(levels, threshold=None, with_bound=False):
    """The table of one solver, with 10 trials at each sigma: (successes, typical error)."""
    by_sigma = [
        {"sigma": sigma, "ran": 10, "successes": successes, "typical_error": error}
        for sigma, (successes, error) in levels.items()
    ]
    done = 10 * len(levels)
    counts = {"done": done, "total": done, "failed": 0, "unrecoverable": 0}
    entry = counts | {"by_sigma": by_sigma, "yardstick": False, "mean_seconds": 0.002}
    entry |= {"successes": by_sigma[0]["successes"], "median_error": by_sigma[0]["typical_error"]}
    solvers = {"mine": entry | {"bound": False}}
    if with_bound:
        solvers["floor"] = entry | {"bound": True, "yardstick": True}
    found = counts | {"store": "a.zarr", "solvers": solvers, "sigmas": list(levels)}
    found |= {"threshold": threshold or 1e-5, "threshold_given": bool(threshold)}
    lines = table(found | {"damaged": [], "notes": [], "failures": []})
    return [" ".join(line.split()) for line in lines[1:]]


def test_without_noise_or_with_a_threshold_success_comes_first():
    assert printed({0.0: (7, 1e-15)}) == [
        "solver done error < 1e-05 median error unrecoverable failed mean time",
        "mine 10 70.0% 1e-15 0 0 2 ms",
    ]
    assert printed({0.1: (0, 0.3)}, 0.05)[1].startswith("mine 10 0.0% 0.3")


def test_with_noise_success_is_shown_only_if_there_is_some():
    assert printed({0.1: (0, 0.03)}) == [
        "solver done median error unrecoverable failed mean time",
        "mine 10 0.03 0 0 2 ms",
    ]
    assert printed({0.1: (4, 0.03)})[1].startswith("mine 10 0.03 40.0%")


def test_a_sweep_of_sigma_has_a_column_for_each():
    assert printed({0.0: (9, 1e-15), 0.01: (0, 0.004), 0.1: (0, None)}) == [
        "Error, as a geometric mean over the grid:",
        "sigma 0.01 0.1",
        "mine 0.004 -",
        "",
        "Trials with error < 1e-05:",
        "sigma 0",
        "mine 90.0%",
        "",
        "solver done unrecoverable failed mean time",
        "mine 30 0 0 2 ms",
    ]


def test_of_many_sigmas_a_few_are_shown_from_end_to_end():
    title, sigmas, errors, *_ = printed({float(k): (0, k / 100) for k in range(1, 12)})
    assert "6 of 11" in title
    assert (sigmas, errors) == ("sigma 1 3 5 7 9 11", "mine 0.01 0.03 0.05 0.07 0.09 0.11")


def test_typical_errors_beside_the_bound_come_with_a_warning():
    assert "floor bounds the root-mean-square" in printed({0.1: (0, 0.3)}, with_bound=True)[-1]
