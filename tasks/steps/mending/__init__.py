"""Fitting readings that are faulty, and getting a fit out of a trap.

`screen` says whether a fit's residuals call for either. If so `search` tries start after start,
`fits` descends from each, and `residuals` judges the result, allowing for the `piles`.
"""
