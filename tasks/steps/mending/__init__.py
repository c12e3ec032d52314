"""Fitting readings that are faulty, and getting a fit out of a trap.

`screen` says whether a fit's residuals call for either. If so, `piles`, `sum_rule` and `triage` say
what they can without a fit. Then `search` tries start after start, `fits` descends from each,
`residuals` judges the result, and `report` words it.
"""
