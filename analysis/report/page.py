"""The elements of a report, and the one HTML page that holds them."""

from __future__ import annotations

import base64
import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path

import jinja2
import matplotlib
from matplotlib.figure import Figure

from analysis.plots.layout import PIXELS_PER_INCH, save
from analysis.report.tables import Table


@dataclass(frozen=True)
class Picture:
    """A figure that is saved as `name`.png and `name`.pdf.

    `png` is the first file in base 64, and `width` is in pixels on the page.
    """

    name: str
    caption: str
    png: str
    width: int


@dataclass(frozen=True)
class Item:
    """A heading and what stands under it. Each listing is a summary with a text that unfolds."""

    heading: str
    text: str = ""
    table: Table | None = None
    picture: Picture | None = None
    listings: Sequence[tuple[str, str]] = ()


@dataclass(frozen=True)
class Section:
    """A main heading of the page with its items. A section with no items is left out."""

    heading: str
    items: Sequence[Item]


def make_folder(out_dir: str | Path) -> Path:
    """Make the report's folder if it does not exist, and return its path."""
    folder = Path(out_dir)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(
            f"Cannot make the report's folder {folder}: {error.strerror}. Choose another."
        ) from None
    return folder


@contextlib.contextmanager
def with_grid() -> Iterator[None]:
    """Draw figures on a faint grid, since a report's reader takes values from them."""
    with matplotlib.rc_context({"axes.grid": True, "grid.alpha": 0.25, "grid.linewidth": 0.5}):
        yield


def picture(figure: Figure, folder: Path, name: str, caption: str) -> Picture:
    """Save a figure in the folder, and return it as an element of the page."""
    png = base64.b64encode(save(figure, folder, name).read_bytes()).decode()
    return Picture(name, caption, png, round(figure.get_figwidth() * PIXELS_PER_INCH))


def write_page(
    folder: Path, title: str, lead: str, warnings: Sequence[str], sections: Sequence[Section]
) -> Path:
    """Write report.html. Everything that goes into it is escaped."""
    source = files("analysis.report").joinpath("page.html.jinja").read_text(encoding="utf-8")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    html = environment.from_string(source).render(
        title=title, lead=lead, warnings=warnings, sections=[s for s in sections if s.items]
    )
    path = folder / "report.html"
    path.write_text(html, encoding="utf-8", errors="backslashreplace")
    return path
