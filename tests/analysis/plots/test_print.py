"""Figures for print: fonts, TeX, style sheets, and the width of a journal's column."""

import io
import pickle
import shutil
import subprocess
import warnings
from pathlib import Path

import matplotlib
import matplotlib.style
import pytest
from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser

import analysis
from tests.analysis.plots.proofs import NOISY, OF_A_CAMPAIGN, PLOTS, drawn_texts, faults
from tests.analysis.plots.test_plots import legend, lines
from tests.analysis.synthetic import noisy
from tests.campaign.support import Process

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

COLUMN = (3.4, 2.6)
FONTS = {
    "cmr10": {"font.family": "serif", "font.serif": ["cmr10"]},
    "cmss10": {"font.family": "cmss10"},
    "STIX": {"font.family": "STIXGeneral", "mathtext.fontset": "stix"},
    "default": {},
}
#: The glyphs that Computer Modern has in the places of _ < > \ { | }.
WRONG_GLYPHS = {"dotaccent", "exclamdown", "questiondown", "quotedblleft", "emdash", "endash"}
WRONG_GLYPHS |= {"hungarumlaut", ".notdef"}
NAMES = ["a_b 5% & #1", "<{x}|\\y>", "$\\frac$ ~^", "é ß σ − × … °", "_Жук--a", "Ä_£"]
AWKWARD = noisy(dict.fromkeys(NAMES, 1), trials=3, sigma=[0.1, 1])
needs_tex = pytest.mark.skipif(
    not all(map(shutil.which, ["latex", "dvipng", "pdftotext"])),
    reason="needs latex, dvipng and pdftotext",
)


def glyphs(text):
    """The name of each glyph with which Matplotlib draws a text."""
    properties = text.get_fontproperties()
    for line in text.get_text().splitlines():
        if line.count("$") > line.count(r"\$"):
            for font, _, code, *_ in MathTextParser("path").parse(line, prop=properties).glyphs:
                yield font.get_glyph_name(font.get_char_index(code))
            continue
        paths = [
            font_manager.findfont(font_manager.FontProperties(family=[f]))
            for f in text.get_family()
        ]
        for code in map(ord, line.replace(r"\$", "$")):
            fonts = [
                font for font in map(font_manager.get_font, paths) if font.get_char_index(code)
            ]
            yield fonts[0].get_glyph_name(fonts[0].get_char_index(code)) if fonts else ".notdef"


def cases(names, settings, quick):
    """Every pair of a name and a setting. All but the `quick` ones are drills."""
    return [
        pytest.param(name, other, marks=() if (name, other) in quick else pytest.mark.drill)
        for name in names
        for other in settings
    ]


@pytest.mark.parametrize(
    ("name", "font"),
    cases(PLOTS, FONTS, [("metric", "cmr10"), ("error", "STIX")]),
)
def test_at_column_width_in_any_font_every_letter_is_right_and_has_room(name, font, caplog):
    with matplotlib.rc_context(FONTS[font] | {"figure.figsize": COLUMN}):
        figure = PLOTS[name]()
        family = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    assert faults(figure) == []
    assert figure.get_figwidth() == COLUMN[0]
    for text in drawn_texts(figure):
        assert not WRONG_GLYPHS & set(glyphs(text)), text
    assert figure.axes[0].xaxis.label.get_fontname() == family.family_name
    assert not caplog.records


@pytest.mark.parametrize("font", ["cmr10", "STIX"])
def test_text_from_a_store_has_its_own_letters_on_the_users_axes(font, caplog):
    with matplotlib.rc_context(FONTS[font]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "cmr10 font should")  # The user's own axes cause this.
        ax = Figure().subplots()
        analysis.plot_error(AWKWARD, ax=ax)
    drawn = [set(glyphs(text)) for text in ax.get_legend().get_texts()]
    assert not WRONG_GLYPHS & set().union(*drawn)
    assert {"underscore", "percent", "ampersand", "numbersign"} <= drawn[0]
    brackets = {name.removesuffix("big") for name in drawn[1]}
    assert {"less", "braceleft", "braceright", "bar", "backslash", "greater"} <= brackets
    assert {"dollar", "backslash", "f"} <= drawn[2]
    assert {"eacute", "minus", "multiply"} <= drawn[3]
    assert drawn[5] == {"Adieresis", "underscore", "sterling"}
    ax.figure.savefig(io.BytesIO(), format="pdf")
    assert not caplog.records


def test_a_script_that_the_font_lacks_is_drawn_in_one_that_has_it(caplog):
    with matplotlib.rc_context(FONTS["cmr10"]):
        figure = analysis.plot_error(noisy({"Գ_Ֆ": 1, "Գ": 2}, trials=3))
    figure.draw_without_rendering()
    assert not any(WRONG_GLYPHS & set(glyphs(text)) for text in figure.legends[0].get_texts())
    assert not caplog.records


def printed_text(figure, folder):
    """The text of a figure's PDF file, without spaces."""
    figure.savefig(folder / "figure.pdf")
    found = subprocess.run(
        ["pdftotext", folder / "figure.pdf", "-"], capture_output=True, check=True
    )
    return "".join(found.stdout.decode().split())


@pytest.mark.drill
@needs_tex
@pytest.mark.parametrize("name", PLOTS)
def test_every_plot_under_tex(name, folder):
    with matplotlib.rc_context({"text.usetex": True, "figure.figsize": COLUMN}):
        figure = PLOTS[name]()
    assert faults(figure) == []
    assert all(text.get_usetex() for text in drawn_texts(figure))
    text = printed_text(figure, folder)
    assert not set("¡¿") & set(text)
    assert ("95%interval" in text) == (name in ("limits", "transition", "phase diagram"))


@pytest.mark.drill
@needs_tex
def test_under_tex_a_stores_text_stays_text_and_a_label_may_use_the_preamble(folder):
    preamble = {"text.usetex": True, "text.latex.preamble": r"\newcommand{\own}{Own}"}
    labels = {"sigma": r"\own{} 50% $σ^2$", "error": "a_b & $x_1$"}
    with matplotlib.rc_context(preamble):
        figure = analysis.plot_error(AWKWARD, labels=labels)
        row = analysis.plot_error(noisy({"a": 1}, trials=3, noise=NAMES), "noise")
    text = printed_text(figure, folder)
    for expected in ("5%&#1", "<{x}|\\y>", "$\\frac$", "σ−×", "Жук--a", "Own50%σ", "b&x"):
        assert expected in text
    assert {"Ж", "#"} <= set(printed_text(row, folder))


@pytest.mark.parametrize(
    ("name", "way"), cases(OF_A_CAMPAIGN, ["figsize", "resized"], [("tradeoff", "resized")])
)
def test_a_figure_that_is_given_the_width_of_a_column(name, way):
    figure = PLOTS[name](figsize=COLUMN if way == "figsize" else None)
    if way == "resized":
        figure.set_size_inches(COLUMN)
    assert faults(figure) == []
    assert tuple(figure.get_size_inches()) == COLUMN


@pytest.mark.drill
@pytest.mark.parametrize("plot", [analysis.plot_error, analysis.plot_transition])
def test_several_panels_in_a_column(plot):
    ds = noisy(
        {"alternating_projections_vertices": 1, "raar": 2}, sigma=[0.1, 1], M=[8, 16], r=[2, 3]
    )
    assert faults(plot(ds, "sigma", figsize=(3.4, 4.5))) == []
    with matplotlib.rc_context({"figure.figsize": COLUMN}):
        assert faults(plot(ds, "sigma")) == []


TWO_PANELS = {"stacked": ((3.4, 4.6), (2, 1)), "side by side": (COLUMN, (1, 2))}


@pytest.mark.drill
@pytest.mark.parametrize("layout", [None, "constrained"])
@pytest.mark.parametrize("shape", TWO_PANELS)
@pytest.mark.parametrize("name", ["error", "limits", "phase diagram"])
def test_two_panels_of_the_users_in_a_column(name, shape, layout):
    size, grid = TWO_PANELS[shape]
    figure = Figure(size, layout=layout)
    first, second = figure.subplots(*grid)
    PLOTS["steps"](ax=first)
    PLOTS[name](ax=second)
    assert faults(figure) == []
    assert len(first.get_legend().get_texts()) == 4


def test_margins_that_the_user_has_set_are_kept():
    figure = Figure(COLUMN)
    ax = figure.subplots()
    figure.subplots_adjust(left=0.05)
    before = ax.get_position().bounds
    PLOTS["error"](ax=ax)
    assert ax.get_position().bounds == before


def test_widths_and_sizes_follow_a_style_sheet():
    sheet = {"lines.linewidth": 0.6, "lines.markersize": 2, "legend.fontsize": 7, "axes.grid": True}
    sheet |= {"axes.titlesize": 9, "grid.linewidth": 0.2, "figure.figsize": (5, 3)}
    with matplotlib.style.context(sheet):
        figure = analysis.plot_error(noisy({"raar": 1}, trials=3, sigma=[0.1, 1], M=[8, 16]))
        points = analysis.plot_tradeoff(NOISY.sel(sigma=0.3))
    ax, line = figure.axes[0], lines(figure)["raar"]
    assert (line.get_linewidth(), line.get_markersize()) == (0.6, 2)
    assert max(line.get_linewidth() for line in points.axes[0].lines) == 0.6
    assert (ax.title.get_size(), figure.legends[0].get_texts()[0].get_size()) == (9, 7)
    assert figure.get_size_inches().tolist() == [5, 3]
    grid = ax.get_ygridlines()[0]
    assert (grid.get_visible(), grid.get_linewidth()) == (True, 0.2)
    assert not PLOTS["error"]().axes[0].get_ygridlines()[0].get_visible()


def test_a_figure_can_be_sent_to_another_process():
    figure = PLOTS["error"]()
    assert legend(pickle.loads(pickle.dumps(figure))) == legend(figure)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"figsize": 3.4}, "a width and a height"),
        ({"figsize": (3.4, 0)}, "a width and a height"),
        ({"figsize": COLUMN, "ax": Figure().subplots()}, "not both"),
        ({"ax": Figure().subplots(2)}, "one Matplotlib Axes"),
        ({"labels": ["RAAR"]}, "must map names to text"),
    ],
)
def test_sizes_and_labels_that_cannot_be_used(options, message):
    with pytest.raises(ValueError, match=message):
        PLOTS["error"](**options)


PAGE = r"""
\documentclass[twocolumn]{article}
\usepackage[margin=0.75in,columnsep=0.2in]{geometry}
\usepackage{graphicx}
\begin{document}\noindent\includegraphics{comparison.pdf}\end{document}
"""


@needs_tex
@pytest.mark.drill
def test_the_example_figure_fits_a_column_of_a_latex_page(folder):
    with Process(Path(__file__).parents[3] / "examples" / "paper_figure.py") as process:
        assert "Warning" not in process.ends_with(0)
    Path("page.tex").write_text(PAGE)
    subprocess.run(["pdflatex", "-halt-on-error", "page.tex"], check=True, capture_output=True)
    assert "Overfull" not in Path("page.log").read_text()
    text = subprocess.check_output(["pdftotext", "page.pdf", "-"], text=True)
    legend = [text.index(name) for name in ("ours", "Wirtinger flow", "RAAR", "message passing")]
    assert legend == sorted(legend) and "noise level" in text
