"""One trial of phase retrieval: designs, signals, noise, solvers and scoring."""

import importlib.util
import warnings
from pathlib import Path

from tasks.constructions import design_a, design_b, design_masks, draw_design
from tasks.design import Design, load_design
from tasks.estimate import Estimate, RetrievalWarning, Unrecoverable, relative_error
from tasks.files.signal import load_signal
from tasks.frames.properties import erasure_robustness, projective_uniformity
from tasks.graphs import draw_graph, spectral_gap
from tasks.noise import noisy_intensities
from tasks.retrieval import retrieve
from tasks.signals import draw_signal

__all__ = [
    "Design",
    "Estimate",
    "RetrievalWarning",
    "Unrecoverable",
    "design_a",
    "design_b",
    "design_masks",
    "draw_design",
    "draw_graph",
    "draw_signal",
    "erasure_robustness",
    "load_design",
    "load_signal",
    "noisy_intensities",
    "projective_uniformity",
    "relative_error",
    "retrieve",
    "spectral_gap",
]


def _warn_if_campaign_is_shadowed() -> None:
    """A user's campaign.py hides our package, which so cannot say it for itself."""
    try:
        origin = getattr(importlib.util.find_spec("campaign"), "origin", None)
    except ValueError:
        return
    if origin and Path(origin).resolve().parent != Path(__file__).resolve().parents[1] / "campaign":
        found = Path(origin).parent if origin.endswith("__init__.py") else origin
        warnings.warn(f"{found} shadows polarphase's package campaign. Rename it.", stacklevel=3)


_warn_if_campaign_is_shadowed()
