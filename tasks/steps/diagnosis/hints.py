"""Mistakes in arranging the readings that leave every shape right.

Each mistake is undone in turn, and is named only if the readings then fit far better.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from tasks import kernels
from tasks.arrays import Complex, Real
from tasks.design import Design, seen_part
from tasks.estimate import Estimate, Unrecoverable
from tasks.steps.diagnosis.evidence import Evidence
from tasks.steps.fits.likelihood import TOLERANCE, Fit, most_likely, reconsider_additive_noise
from tasks.steps.progress import announce
from tasks.steps.readings import Readings

#: The steps of a fit of flat readings, and of patterns, which are larger. They are few, since
#: readings in the right order fit far better long before the fit has converged.
_FIT_STEPS = 150
_PATTERN_FIT_STEPS = 100
#: A correction is named if it cuts the estimate's misfit to this share. Readings in two wrong
#: orders have about the same misfit.
_BETTER_SHARE = 0.6
#: A correction of patterns must cut the misfit of a plain fit to the first share, and that of the
#: estimate to the second. Mending may have lowered the estimate's by leaving readings out.
_PLAIN_SHARE = 0.5
_MENDED_SHARE = 0.8
#: Patterns in a wrong arrangement leave a far larger misfit than this.
_MIN_PATTERN_MISFIT = 0.02
#: A signal alternates if its neighbours have a negative correlation of this size, and of so many
#: standard errors of a random signal's.
_MIN_ALTERNATION = 0.3
_ALTERNATION_ERRORS = 3

Fitter = Callable[[Readings], Fit]


class Correction(NamedTuple):
    """A design and intensities with one mistake undone, how that was done, and what to do."""

    design: Design
    intensities: Real
    description: str
    advice: str


def _fit_readings(readings: Readings) -> Fit:
    """A short fit with no mending."""
    return most_likely(readings, max_iterations=_FIT_STEPS)


def _fit_patterns(readings: Readings) -> Fit:
    """A short fit with no mending, which keeps the zeros that a camera's patterns often have."""
    fit = most_likely(readings, max_iterations=_PATTERN_FIT_STEPS, zeros_may_be_lost=False)
    return reconsider_additive_noise(fit, _PATTERN_FIT_STEPS, TOLERANCE)


def _plain_misfit(design: Design, intensities: Real, fit: Fitter = _fit_readings) -> float:
    """The misfit that this fit leaves, or infinity if no signal can be fitted."""
    try:
        readings = Readings.of_masked(seen_part(design), design.readings(intensities))
        fitted = fit(readings).fitted
    except Unrecoverable:
        return math.inf
    residual_squares, total = kernels.magnitude_misfit(fitted, readings.z, readings.kept_mask())
    return (residual_squares / total) ** 0.5


def _first_that_fits(
    corrections: Iterable[Correction], limit: float, fit: Fitter = _fit_readings
) -> tuple[Correction, float] | None:
    """The first correction under which the misfit is below the limit, and that misfit."""
    for correction in corrections:
        announce(f"trying the readings {correction.description}")
        misfit = _plain_misfit(correction.design, correction.intensities, fit)
        if misfit < limit:
            return correction, misfit
    return None


def fits_better_squared(evidence: Evidence) -> bool:
    """Whether the readings fit far better when squared, as magnitudes would."""
    return _plain_misfit(evidence.design, evidence.given**2) < _BETTER_SHARE * evidence.misfit


def _edge_corrections(design: Design, z: Real) -> Iterator[Correction]:
    """Other orders of the edges' readings."""
    if len(design.edges) == 0:
        return
    vertices, edges = z[: design.n], z[design.n :]
    exchanges = {
        (0, 2, 1): "k = 1 and k = 2 exchanged, as by the other sign convention for zeta",
        (1, 0, 2): "k = 0 and k = 1 exchanged",
        (2, 1, 0): "k = 0 and k = 2 exchanged",
    }
    for order, exchange in exchanges.items():
        description = f"with each edge's {exchange}"
        advice = f"They fit far better {description}. Exchange them."
        exchanged = np.append(vertices, edges.reshape(-1, 3)[:, order])
        yield Correction(design, exchanged, description, advice)
    advice = "They seem ordered by k and then by edge. Give each edge's three together."
    regrouped = np.append(vertices, edges.reshape(3, -1).T)
    yield Correction(design, regrouped, "as ordered by k and then by edge", advice)


def edge_order_hint(evidence: Evidence) -> str | None:
    """What to do about the order of the edges' readings, if another order fits far better."""
    corrections = _edge_corrections(evidence.design, evidence.given)
    found = _first_that_fits(corrections, _BETTER_SHARE * evidence.misfit)
    if found is None:
        return None
    correction, _ = found
    return correction.advice


def _pattern_corrections(design: Design, z: Real, came_flat: bool) -> Iterator[Correction]:
    """Other arrangements of the patterns, and other meanings of the masks."""
    patterns = design.patterns(z)
    has_edges = len(design.edges) > 0
    if came_flat and has_edges:
        advice = "A vector must have the design's own order: give them as a stack of patterns."
        stacked = z.reshape(patterns.shape)
        yield Correction(design, stacked, "taken as one pattern after another", advice)
    # A mirror image that is off by a pixel only tilts the signal's phase, and fits as well.
    reversed_patterns = np.flip(patterns, tuple(range(1, patterns.ndim)))
    advice = (
        "Either the camera's image is rotated by 180 degrees, or the masks' phases have the other "
        "sign: conjugate the masks."
    )
    yield Correction(design, reversed_patterns, "turned end to end", advice)
    if len(design.shape) == 2:
        advice = "The camera may see a mirror image: flip them."
        yield Correction(design, patterns[:, ::-1], "flipped upside down", advice)
        yield Correction(design, patterns[:, :, ::-1], "flipped left to right", advice)
        if design.shape[0] == design.shape[1]:
            advice = "MATLAB and NumPy store arrays in different orders: swap rows and columns."
            yield Correction(design, patterns.swapaxes(1, 2), "transposed", advice)
    if has_edges:  # Polarized masks were made by polarphase, so they cannot have been misread.
        return
    masks = np.asarray(design.masks)
    if not masks.imag.any():
        as_phases = Design.from_masks(np.exp(1j * masks.real), design.frame.centered)
        advice = "A mask is what multiplies the field: save exp(1j * phase)."
        yield Correction(as_phases, patterns, "read with the masks as phases in radians", advice)
    if not came_flat and patterns.shape[-1] > 2:
        yield Correction(
            Design.from_masks(np.moveaxis(masks, -1, 0), design.frame.centered),
            np.moveaxis(patterns, -1, 0),
            "counted along the last axis, as are the masks",
            "Pass --stack-last both to the command, or move that axis to the front of both arrays.",
        )


def _arrangement_hint(design: Design, z: Real, estimate: Estimate, came_flat: bool) -> str | None:
    """For patterns that fit badly, a way of taking them in which they fit far better."""
    misfit = estimate.misfit or 0.0
    # The doubt about dark entries says nothing of the fit.
    unrelated_doubts = 0 if design.frame.dark is None else 1
    if len(estimate.doubts) <= unrelated_doubts or misfit < _MIN_PATTERN_MISFIT:
        return None
    announce("looking for a mistake in the patterns")
    limit = min(_PLAIN_SHARE * _plain_misfit(design, z, _fit_patterns), _MENDED_SHARE * misfit)
    found = _first_that_fits(_pattern_corrections(design, z, came_flat), limit, _fit_patterns)
    if found is None:
        return None
    correction, misfit = found
    return (
        f"The misfit falls to {misfit:.2g} with the readings {correction.description}. "
        f"{correction.advice}"
    )


def _alternates(x: Complex) -> bool:
    """Whether a signal changes sign from each entry to the next, along every axis."""
    if not x.any():
        return False
    x = x / abs(x).max()
    power = abs(x) ** 2
    # Neighbours in a random signal correlate by about one over the root of its lit entries.
    standard_error = math.sqrt((power**2).sum()) / power.sum()
    limit = -max(_MIN_ALTERNATION, _ALTERNATION_ERRORS * standard_error) * power.sum()
    return all(np.vdot(np.roll(x, 1, axis), x).real <= limit for axis in range(x.ndim))


def _centering_hint(design: Design, x: Complex) -> str | None:
    """A hint, if zero frequency seems to be elsewhere. Such patterns fit perfectly all the same."""
    if not _alternates(x.reshape(design.shape)):
        return None
    if design.frame.centered:
        advice = (
            "If they have it at the first pixel, drop --centered or centered=True, or save the "
            "design without it."
        )
    else:
        advice = (
            "If they have it in the middle, as a camera sees it, pass --centered to the command, "
            "or in Python apply numpy.fft.ifftshift to each pattern."
        )
    return (
        "The signal changes sign from each entry to the next, as it does when the patterns have "
        f"zero frequency elsewhere. No misfit can tell. {advice}"
    )


def pattern_hints(design: Design, z: Real, estimate: Estimate, came_flat: bool) -> list[str]:
    """Mistakes in a design's patterns that would explain a diagnosed estimate.

    z holds the N readings, which may be masked. `came_flat` says that the user gave them as one
    vector, and not as a stack of patterns.
    """
    if not design.has_patterns:
        return []
    hints = _centering_hint(design, estimate.x), _arrangement_hint(design, z, estimate, came_flat)
    return [hint for hint in hints if hint is not None]
