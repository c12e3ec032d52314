"""Reductions, design advice, figures and reports, each made from a campaign's Dataset."""

import lazy_loader

from _polarphase_shadowing import refuse_if_shadowed, warn_if_shadowed

refuse_if_shadowed("tasks")
warn_if_shadowed("campaign")

# `__init__.pyi` lists the public names. Each is imported on first use, so that SciPy is loaded only
# for a reduction, and Matplotlib only for a figure or a report.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
