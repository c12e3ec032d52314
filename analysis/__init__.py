"""From a campaign's Dataset to answers: reductions, design advice, figures and reports."""

import contextlib
import warnings
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from analysis.grid import asked
    from analysis.plots.errors import plot_error, plot_time, plot_tradeoff
    from analysis.plots.masks import plot_masks
    from analysis.plots.signal import plot_signal
    from analysis.plots.success import plot_phase_diagram, plot_transition
    from analysis.reductions.advice import advise
    from analysis.reductions.answers import Advice
    from analysis.reductions.exact import exact_success_rate
    from analysis.reductions.rates import least_redundancy, quantiles, success_rate, summarize
    from analysis.reductions.stability import (
        bound_ratio,
        breakdown,
        compare_solvers,
        noise_slope,
        theorem_constant,
    )
    from analysis.reductions.theory import critical_degree
    from analysis.reductions.transition import distance_from_theory, fit_transition, width_scaling
    from analysis.report.general import write_report
    from analysis.report.paper import write_paper_report

_HOMES = {
    "grid": "asked",
    "plots.errors": "plot_error plot_time plot_tradeoff",
    "plots.masks": "plot_masks",
    "plots.signal": "plot_signal",
    "plots.success": "plot_phase_diagram plot_transition",
    "reductions.advice": "advise",
    "reductions.answers": "Advice",
    "reductions.exact": "exact_success_rate",
    "reductions.rates": "least_redundancy quantiles success_rate summarize",
    "reductions.stability": "bound_ratio breakdown compare_solvers noise_slope theorem_constant",
    "reductions.theory": "critical_degree",
    "reductions.transition": "distance_from_theory fit_transition width_scaling",
    "report.general": "write_report",
    "report.paper": "write_paper_report",
}
_MODULES = {name: home for home, names in _HOMES.items() for name in names.split()}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    """Import SciPy only for a reduction, and Matplotlib only for a figure or a report."""
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


# A user's campaign.py hides our package, which so cannot say it for itself.
with contextlib.suppress(ValueError):
    _found = Path(getattr(find_spec("campaign"), "origin", None) or "")
    _found = _found.parent if _found.name == "__init__.py" else _found
    if _found.name and _found.resolve() != Path(__file__).resolve().parents[1] / "campaign":
        warnings.warn(f"{_found} shadows polarphase's package campaign. Rename it.", stacklevel=2)
