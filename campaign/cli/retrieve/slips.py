"""Slips in saving that leave every shape right. Each is tried, and named only if it fits better."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from campaign.cli.retrieve.inputs import Inputs
from tasks.arrays import Complex, norm
from tasks.design import Design, seen_part
from tasks.estimate import Estimate, Unrecoverable
from tasks.solvers.refined import refined

#: What was tried, what to do about it, and the design and readings with the slip undone.
Slip = tuple[str, str, Design, NDArray[Any]]


def _slips(given: Inputs) -> Iterator[Slip]:
    design, z = given.design, given.readings
    patterns, middle = design.patterns(z), bool(design.frame.saved()["centered"])
    if given.flat and len(design.edges):
        fix = "A vector must have the design's own order: save them as a stack."
        yield "taken as one pattern after another", fix, design, z.reshape(patterns.shape)
    # A mirror image that is off by a pixel only tilts the signal's phase, and fits as well.
    fix = "Either the camera is so, or the masks' phases have the other sign: conjugate the masks."
    yield "turned end to end", fix, design, np.flip(patterns, tuple(range(1, patterns.ndim)))
    if patterns.ndim == 3:
        fix = "The camera may see a mirror image: flip them."
        yield "flipped upside down", fix, design, patterns[:, ::-1]
        yield "flipped left to right", fix, design, patterns[:, :, ::-1]
        if design.shape[0] == design.shape[1]:
            fix = "MATLAB and NumPy may have crossed: swap their rows and columns."
            yield "transposed", fix, design, patterns.swapaxes(1, 2)
    if len(design.edges):
        return
    masks = np.asarray(design.masks)
    if not masks.imag.any():
        fix = "A mask is what multiplies the field: save exp(1j * phase)."
        phases = Design.from_masks(np.exp(1j * masks.real), middle)
        yield "read with the masks as phases in radians", fix, phases, patterns
    if not given.flat and patterns.shape[-1] > 2:
        moved, turned = (np.moveaxis(stack, -1, 0) for stack in (masks, patterns))
        last = Design.from_masks(moved, middle)
        yield (
            "counted along the last axis, as are the masks",
            "Pass --stack-last both.",
            last,
            turned,
        )


def _plain_misfit(design: Design, patterns: NDArray[Any]) -> float:
    """After a short fit with no mending and no diagnosis, since there may be seven of them."""
    z, seen = design.readings(patterns).astype(float), seen_part(design)
    try:
        x = refined(seen, z, robust=False, max_iterations=100).x
    except Unrecoverable:
        return math.inf
    used = ~np.ma.getmaskarray(z)
    found, due = np.sqrt(seen.measure(x)[used]), np.sqrt(np.ma.getdata(z)[used].clip(0))
    return norm(found - due) / norm(due) if due.any() else math.inf


def likely_slip(given: Inputs, estimate: Estimate, stage: Callable[[str], None]) -> str | None:
    """For patterns that fit badly, a way of taking them in which they fit far better."""
    design, misfit = given.design, estimate.misfit or 0.0
    # The doubt about dark entries says nothing of the fit.
    doubts = len(estimate.doubts) - (design.frame.dark is not None)
    if design.layers is None or doubts < 1 or misfit < 0.02:
        return None
    stage("looking for a slip in the files")
    # A plain fit is set against a plain fit, and must beat the mended one too.
    bar = min(0.5 * _plain_misfit(design, given.readings), 0.8 * misfit)
    for way, fix, other, z in _slips(given):
        stage(f"trying the readings {way}")
        if (found := _plain_misfit(other, z)) < bar:
            return f"The misfit falls to {found:.2g} with the readings {way}. {fix}"
    return None


def wrong_centre(design: Design, x: Complex) -> str | None:
    """Patterns in the other convention fit perfectly, with a signal that alternates in sign."""
    if design.layers is None or not x.any():
        return None
    x = x / abs(x).max()
    power = abs(x) ** 2
    # Neighbours in a random signal correlate by about one over the root of its lit entries.
    bar = max(0.3, 3 * math.sqrt((power**2).sum()) / power.sum())
    for axis in range(x.ndim):
        if np.vdot(np.roll(x, 1, axis), x).real > -bar * power.sum():
            return None
    fix = "If they have it at the first pixel, drop --centered, or save the design without it."
    if not design.frame.saved()["centered"]:
        fix = "If they have it in the middle, as a camera sees it, pass --centered."
    return (
        "The signal changes sign from each entry to the next, as it does when the patterns have "
        f"zero frequency elsewhere. No misfit can tell. {fix}"
    )
