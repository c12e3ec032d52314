"""The 95% intervals hold a known truth about 95% of the time."""

import pytest

from tests.analysis import scenarios

# A fit costs a hundred times what the others do. Its 150 repeats have a standard error of 1.8%.
FITS = ("threshold", "width", "exponent", "breakdown")
# An interval may be too wide where the grid cannot resolve the curve, or its points are dependent.
CAUTIOUS = (scenarios.sharp_threshold_coverage, scenarios.breakdown_coverage)


@pytest.mark.parametrize("name", scenarios.COVERAGE)
def test_coverage(name):
    measure = scenarios.COVERAGE[name]
    repeats = 150 if name.startswith(FITS) else 2000
    # A curve of the wrong shape shows only when the trials are many.
    share = measure(repeats, 300 if "curve" in name else 30)
    assert share >= 0.95 - 3 * (0.95 * 0.05 / repeats) ** 0.5
    if measure not in CAUTIOUS:
        assert share < (1 if name.startswith(FITS) else 0.98)
