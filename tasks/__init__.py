"""One trial of phase retrieval: designs, signals, noise, solvers and scoring.

Draw a design and a signal, measure it with noise, and recover it:

>>> import tasks
>>> design = tasks.draw_design(16, r=3, c=8, rng=0)
>>> x = tasks.draw_signal(design, rng=1)
>>> z = tasks.noisy_intensities(design, x, 0.01, rng=2)
>>> estimate = tasks.retrieve(design, z, "procedure_b")
>>> tasks.relative_error(estimate.x, x) < 0.1
True

The functions of this package take each built-in part by its name, as "procedure_b" is above. The
parts are in these dictionaries, and the command `campaign list` prints a line on each.

============  ========================
solvers       tasks.solvers.SOLVERS
yardsticks    tasks.solvers.YARDSTICKS
graphs        tasks.graphs.GRAPHS
frames        tasks.frames.FRAMES
signals       tasks.signals.SIGNALS
noise models  tasks.noise.NOISES
metrics       tasks.metrics.METRICS
vectors       tasks.metrics.VECTORS
============  ========================

For the settings, formula and source of one part, ask for help on its entry, as in
``help(tasks.solvers.SOLVERS["procedure_b"])``. ``tasks.files.read_array`` reads a lab's files.
"""

from _polarphase_shadowing import warn_if_shadowed
from tasks.constructions import design_a, design_b, design_masks, draw_design
from tasks.design import Design, load_design
from tasks.estimate import Estimate, RetrievalWarning, Unrecoverable, relative_error
from tasks.files.signal import load_signal
from tasks.frames.properties import erasure_robustness, projective_uniformity
from tasks.graphs import draw_graph, spectral_gap
from tasks.metrics import metric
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
    "metric",
    "noisy_intensities",
    "projective_uniformity",
    "relative_error",
    "retrieve",
    "spectral_gap",
]

warn_if_shadowed("campaign")
