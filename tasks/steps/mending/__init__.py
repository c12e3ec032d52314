"""Fitting readings that are faulty, and getting a fit out of a local minimum.

`screen` says whether a fit's residuals call for either. If so, `ties` and `sum_rule` find what they
can without a fit. Then `search` tries start after start, `robust_fits` descends from each,
`residuals` judges the result, and `report` puts it into words.

The thresholds in these rules are empirical. `python -m benchmarks.faults cases` shows their effect.
"""
