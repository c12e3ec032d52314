"""One trial of phase retrieval: designs, signals, noise, solvers and scoring."""

from _polarphase_shadowing import warn_if_shadowed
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

warn_if_shadowed("campaign")
