"""Every kind of figure, and a check of a drawn figure for text that is clipped or overlaps."""

import itertools

import numpy as np
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.legend import Legend
from matplotlib.text import Text

import analysis
from tests.analysis.plots.test_convergence import converging
from tests.analysis.plots.test_pictures import IMAGE, MASKS, PATTERNS
from tests.analysis.synthetic import draw, fill, grid, noiseless, noisy

SOLVERS = {
    "procedure_b": 1,
    "alternating_projections": 2,
    "my_file.py:solve": 0.5,
    "cramer_rao": 0.2,
}
NOISY = noisy(SOLVERS, trials=9, sigma=[1e-6, 1e-4, 0.01, 0.3])
NOISY = fill(NOISY, psnr=-20 * np.log10(NOISY.error) - 40).assign_coords(
    snr_db=-20 * np.log10(NOISY.sigma) - 50
)
NOISY.psnr.attrs.update(better="higher", label="PSNR", units="dB")
NOISELESS = noiseless(M=[32], trials=9).sel(r=[1.5, 2, 3])
PLAIN = grid(9, ["refined", "message_passing"], r=[1.5, 2, 2.5, 3, 4], c=[0.0])
PLAIN = fill(PLAIN, error=xr.where(draw(PLAIN, 0) < PLAIN.r - 1.8, 1e-12, 0.9))
NOISES = noisy(
    SOLVERS, trials=9, noise=["field", "intensity_unit", "poisson", "erasures", "outliers"]
)
HISTORIES = converging(dict(zip(SOLVERS, [0, 300, 40, 0], strict=True)))

#: These take `labels`, `figsize` and `ax`.
OF_A_CAMPAIGN = {
    "error": lambda **options: analysis.plot_error(NOISY, **options),
    "metric": lambda **options: analysis.plot_error(NOISY, "snr_db", variable="psnr", **options),
    "names": lambda **options: analysis.plot_time(NOISES, "noise", **options),
    "tradeoff": lambda **options: analysis.plot_tradeoff(
        NOISY[{"sigma": [2, 3]}], hue="sigma", **options
    ),
    "limits": lambda **options: analysis.plot_transition(PLAIN, "r", **options),
    "transition": lambda **options: analysis.plot_transition(NOISELESS.sel(r=2), **options),
    "phase diagram": lambda **options: analysis.plot_phase_diagram(NOISELESS, **options),
    "steps": lambda **options: analysis.plot_convergence(HISTORIES, **options),
    "seconds": lambda **options: analysis.plot_convergence(HISTORIES, "seconds", **options),
}
PLOTS = OF_A_CAMPAIGN | {
    "vector": lambda **options: analysis.plot_signal([1, -1j, -2], [1, -1j, -2.00001], **options),
    "image": lambda **options: analysis.plot_signal(1.1 * IMAGE, IMAGE, **options),
    "masks": lambda **options: analysis.plot_masks(MASKS, 1e-3 * PATTERNS, **options),
    "lines of masks": lambda **options: analysis.plot_masks(MASKS[0], PATTERNS[0], **options),
}


def drawn_texts(figure):
    """Draw a figure, and give each text that it really shows with its box."""
    renderer = FigureCanvasAgg(figure).get_renderer()
    shown = {}
    for name in ("draw_text", "draw_tex"):
        original = getattr(renderer, name)

        def record(*arguments, mtext=None, original=original, **options):
            shown[mtext] = None
            return original(*arguments, mtext=mtext, **options)

        setattr(renderer, name, record)
    figure.draw(renderer)
    # Matplotlib does not name a text of several lines to its renderer.
    texts = [text for text in figure.findobj(Text) if text in shown or "\n" in text.get_text()]
    return {text: text.get_window_extent(renderer) for text in texts if text.get_text()}


def faults(figure):
    """What is cut off by the figure's edge, and which texts or legends overlap."""
    boxes = drawn_texts(figure)
    edge = figure.bbox.padded(1)
    found = [
        f"{text.get_text()!r} is clipped"
        for text, box in boxes.items()
        if not (edge.contains(*box.min) and edge.contains(*box.max))
    ]
    for (a, first), (b, second) in itertools.combinations(boxes.items(), 2):
        are_tilted = a.get_rotation() % 90 and b.get_rotation() % 90
        if first.padded(-1).overlaps(second.padded(-1)) and not are_tilted:
            found.append(f"{a.get_text()!r} overlaps {b.get_text()!r}")
    for legend in figure.findobj(Legend):
        box = legend.get_window_extent()
        for ax in figure.axes:
            points = [line.get_transform().transform(line.get_xydata()) for line in ax.lines]
            if any(box.count_contains(p[[ax.bbox.contains(*xy) for xy in p]]) for p in points):
                found.append("a legend hides a point")
    found += ["a panel is squeezed" for ax in figure.axes if max(ax.bbox.size) < 0.3 * figure.dpi]
    return found
