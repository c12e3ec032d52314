"""The colours that figures and pages share."""

import itertools
import subprocess
import sys

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_rgb

from analysis.palette import rate_colour, solver_styles
from tasks.solvers import SOLVERS


def nearest(styles):
    colours = [np.array(to_rgb(colour)) for colour, _ in styles.values()]
    return min(np.linalg.norm(a - b) for a, b in itertools.combinations(colours, 2))


def test_each_built_in_solver_keeps_a_colour_and_marker_of_its_own():
    together = solver_styles([*SOLVERS, "mine.py:solve"])
    assert all(together[name] == solver_styles([name])[name] for name in SOLVERS)
    assert len({together[name][1] for name in SOLVERS}) == len(SOLVERS)
    assert nearest(together) > 0.1


def test_any_two_names_are_told_apart():
    for k in range(100):
        styles = solver_styles([f"mine.py:f{k}", f"label {k}"])
        assert nearest(styles) > 0.15
        assert len({marker for _, marker in styles.values()}) == 2


def test_many_names_share_no_colour_in_any_order():
    names = [*SOLVERS, *(f"label {k}" for k in range(60))]
    assert nearest(solver_styles(names)) > 0.03
    assert solver_styles(names) == solver_styles(reversed(names))


def test_success_rates_are_near_cividis():
    for rate in np.linspace(0, 1, 21):
        expected = colormaps["cividis"](rate)[:3]
        np.testing.assert_allclose(to_rgb(rate_colour(rate)), expected, atol=0.06)


def test_the_live_page_gets_its_colours_without_matplotlib():
    code = "import sys, analysis.palette; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
