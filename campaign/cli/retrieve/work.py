"""Read, retrieve, write and say how it went."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

import tasks
from campaign.cli.common import say_lines
from campaign.cli.retrieve import inputs, outputs, progress, slips
from campaign.errors import RunError
from tasks.arrays import Complex
from tasks.estimate import Estimate
from tasks.steps.progress import listening


def run(
    sources: inputs.Sources,
    centered: bool,
    stack_last: str | None,
    solver: str,
    settings: dict[str, Any],
    out: Path,
    plot: Path | None,
) -> int:
    with progress.showing("reading the files") as stage, warnings.catch_warnings():
        warnings.simplefilter("ignore", tasks.RetrievalWarning)  # They are printed as doubts.
        given = inputs.read(sources, centered, stack_last)
        say_lines(given.lines)
        stage(f"running {solver}")
        try:
            with listening(stage):
                estimate = tasks.retrieve(given.design, given.readings, solver, **settings)
        except tasks.Unrecoverable as error:
            raise RunError(f"{solver} declines, and nothing is written: {error}") from None
        x = estimate.x.reshape(given.design.shape)
        outputs.write_signal(out, x)
        stage("estimating the error")
        lines, truth = _against(x, given.truth)
        say_lines([*_diagnostics(estimate), *lines, f"Signal: {out}"])
        if plot is not None:
            stage("drawing")
            outputs.write_picture(plot, x, truth)
            say_lines([f"Picture: {plot}"])
        if estimate.doubts:
            say_lines(f"Doubt: {doubt}" for doubt in estimate.doubts)
        for hint in (
            slips.wrong_centre(given.design, x),
            slips.likely_slip(given, estimate, stage),
        ):
            if hint:
                say_lines([f"Hint: {hint}"])
    return int(bool(estimate.doubts))


def _diagnostics(estimate: Estimate) -> list[str]:
    steps = "" if estimate.iterations is None else f", after {estimate.iterations:,} steps"
    return [
        *(f"Mended: {sentence}" for sentence in estimate.extras.get("mended", ())),
        f"Misfit: {estimate.misfit:.3g}",
        f"Converged: {'yes' if estimate.converged else 'no'}{steps}",
        f"Error estimate: {estimate.error_estimate:.2g}",
    ]


def _against(x: Complex, truth: Complex | None) -> tuple[list[str], Complex | None]:
    """The error, and the truth to draw. A camera's gain may have put it in other units."""
    if truth is None:
        return [], None
    found = x.reshape(truth.shape)
    error = tasks.relative_error(found, truth)
    line = f"Relative error against the truth: {error:.3g}"
    gain = np.linalg.norm(found) / np.linalg.norm(truth)
    if gain and (scaled := tasks.relative_error(found, gain * truth)) < error / 2 and error > 1e-6:
        return [f"{line}, or {scaled:.3g} with the truth scaled by {gain:.4g}"], gain * truth
    return [line], truth
