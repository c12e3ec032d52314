"""Write text so that it is drawn as it stands, in any font and under ``text.usetex``.

Every string that a figure shows passes through `plain` or `with_math`. They rewrite the characters
that the current font or TeX would get wrong, most often as mathematics. So a label is also right in
a legend that the user makes from the figure's lines.
"""

from __future__ import annotations

import functools
import re
import shutil
import unicodedata
from typing import Any

import matplotlib
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.ft2font import FT2Font
from matplotlib.texmanager import TexManager
from matplotlib.text import Text

#: Matplotlib's mathematics falls back on this font, which comes with it, and so do we.
_FALLBACK_FONT = "STIXGeneral"
#: Matplotlib's Computer Modern fonts are in TeX's encoding. They have other glyphs in the places of
#: these characters, and of all that are beyond ASCII.
_MISPLACED_IN_COMPUTER_MODERN = "_{}\\<>|"
_GREEK_NAMES = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho varsigma "
    "sigma tau upsilon varphi chi psi omega epsilon phi mu "
    "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_SYMBOL_NAMES = "times pm leq geq neq approx infty cdot rightarrow ldots ell Vert partial nabla in"
#: Characters as mathematics that both Matplotlib and TeX read.
_AS_MATH = {
    character: rf"\{name}"
    for character, name in zip(
        "αβγδεζηθικλμνξπρςστυφχψωϵϕµΓΔΘΛΞΠΣΥΦΨΩ×±≤≥≠≈∞·→…ℓ‖∂∇∈",  # noqa: RUF001
        f"{_GREEK_NAMES} {_SYMBOL_NAMES}".split(),
        strict=True,
    )
}
_AS_MATH |= {"°": r"^{\circ}", "−": "-", "<": "<", ">": ">", "|": "|"}
_AS_MATH |= {"_": r"\_", "{": r"\{", "}": r"\}", "\\": r"\backslash"}
_AS_MATH |= {raised: f"^{{{c}}}" for raised, c in zip("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-", strict=True)}
_AS_MATH |= {lowered: f"_{{{digit}}}" for digit, lowered in enumerate("₀₁₂₃₄₅₆₇₈₉")}
#: What TeX needs in place of the characters to which it gives a meaning.
_TEX_ESCAPES = {character: f"\\{character}" for character in "_%&#{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    '"': r"\texttt{\char34}",
    "`": "{}`{}",
}
_DOLLAR = re.compile(r"(?<!\\)\$")
#: The rcParams that Matplotlib reads when it draws text, and not only when it makes it.
_READ_WHEN_DRAWN = ("font.", "text.", "mathtext.", "axes.unicode_minus", "axes.formatter.")


def plain(text: str) -> str:
    r"""A string that Matplotlib draws as this text, with no mathematics or TeX read into it.

    >>> print(plain("$a_b$"))
    \$a_b\$
    >>> with matplotlib.rc_context({"font.family": "cmr10"}):
    ...     print(plain("a_σ"))
    a${\_}$${\sigma}$
    """
    text = unicodedata.normalize("NFC", text)
    if matplotlib.rcParams["text.usetex"]:
        return re.sub("-(?=-)", "-{}", "".join(map(_for_tex, text)))  # TeX joins hyphens.
    font = _font(FontProperties())
    written = "".join(_for_font(character, font) for character in text)
    if text.count("$") < written.count("$"):
        # A backslash would hide the dollar sign that opens the mathematics after it.
        written = "".join(_math(c) if c == "\\" else _for_font(c, font) for c in text)
    return written


def with_math(text: str) -> str:
    """Like `plain`, but what lies between dollar signs is mathematics.

    Under TeX, a text with a backslash outside its mathematics keeps its commands.
    """
    pieces = _DOLLAR.split(text)
    if len(pieces) % 2 == 0:
        pieces = [text]
    usetex = matplotlib.rcParams["text.usetex"]
    has_commands = usetex and any(re.search(r"\\[^$]", piece) for piece in pieces[::2])
    written = []
    for index, piece in enumerate(pieces):
        if index % 2:
            symbols = (c if c.isascii() or c not in _AS_MATH else _math(c)[1:-1] for c in piece)
            written.append(f"${''.join(symbols)}$")
        elif has_commands:
            written.append(re.sub(r"(?<!\\)[^\\{}~]", lambda found: _for_tex(found[0]), piece))
        else:
            written.append(plain(piece.replace(r"\$", "$")))
    return "".join(written)


def power_template() -> str:
    """The mathematics of ten to a negative power, with ``%d`` for the size of the exponent."""
    if matplotlib.rcParams["text.usetex"] or _can_draw(_font(FontProperties()), "−"):
        return r"\mathdefault{10^{-%d}}"
    return r"\mathdefault{10}^{-\mathdefault{%d}}"


def scientific(value: float, template: str) -> str:
    r"""A number as a multiple of a power of ten, given the `power_template`.

    >>> print(scientific(2e-5, power_template()))
    $\mathdefault{2}{\times}\mathdefault{10^{-5}}$
    """
    digits, exponent = map(float, f"{abs(value):.5e}".split("e"))
    factor = "" if digits == 1 else rf"\mathdefault{{{digits:g}}}{{\times}}"
    power = (template if exponent < 0 else template.replace("-", "")) % abs(exponent)
    return f"${'{-}' if value < 0 else ''}{factor}{power}$"


def number(value: float, digits: int = 6) -> str:
    """A number with a true minus sign, and with a power of ten if it is very small or large."""
    text = f"{value:.{digits}g}"
    if "e" in text:
        return scientific(float(text), power_template())
    return plain(text.replace("-", "−") if matplotlib.rcParams["axes.unicode_minus"] else text)


def text_settings(ax: Axes | None) -> dict[Any, Any]:
    """The rcParams under which to make a figure's text. Given axes keep the font that they have."""
    settings: dict[str, Any] = {"text.parse_math": True}
    properties = FontProperties()
    if ax:
        label = ax.xaxis.label
        properties = label.get_fontproperties()
        settings |= {"text.usetex": label.get_usetex(), "font.family": label.get_fontfamily()}
    usetex = settings.get("text.usetex", matplotlib.rcParams["text.usetex"])
    font = _font(properties)
    if not (usetex or _can_draw(font, "−")):
        # Matplotlib's own ticks find a minus sign for cmr10 as mathematics, and for others as text.
        settings["axes.formatter.use_mathtext"] = font.family_name == "cmr10"
    is_default_math = matplotlib.rcParams["mathtext.fontset"] == "dejavusans"
    if not usetex and _is_computer_modern(font) and is_default_math:
        settings["mathtext.fontset"] = "cm"
    return settings


def settings_read_when_drawn() -> dict[Any, Any]:
    """The current values of the rcParams that would change a finished figure's text."""
    rc: Any = matplotlib.rcParams
    return {name: rc[name] for name in rc if name.startswith(_READ_WHEN_DRAWN)}


def can_measure() -> bool:
    """Whether text can be laid out here, which under ``text.usetex`` needs TeX."""
    return not matplotlib.rcParams["text.usetex"] or shutil.which("latex") is not None


def fix_font(text: Text) -> None:
    """Name a text's fonts, so that later rcParams do not change them, and add any that it needs.

    A text with letters that TeX cannot set is left to Matplotlib.
    """
    if text.get_usetex():
        if tex_can_set(text.get_text()):
            return
        text.set(usetex=False, text=without_tex(text.get_text()))
    families = []
    for family in text.get_fontfamily():
        properties = text.get_fontproperties().copy()
        properties.set_family(family)
        try:
            families.append(_font(properties, fallback_to_default=False).family_name)
        except ValueError:
            continue  # This font is not installed.
    families = families or [_font(text.get_fontproperties()).family_name]
    first = _font(text.get_fontproperties())
    if not _can_draw(first, "−"):
        families.append(_FALLBACK_FONT)  # Matplotlib's own ticks need it.
    for character in text.get_text():
        if not (character.isascii() or _can_draw(first, character)):
            families += _families_with(character)
    letters = {c for c in "".join(_DOLLAR.split(text.get_text())[::2]) if not c.isascii()}
    is_misplaced = any(first.get_char_index(ord(c)) and not _can_draw(first, c) for c in letters)
    if is_misplaced or _DOLLAR.search(text.get_text()):
        # Matplotlib tries no second font for a misplaced glyph, nor beside mathematics.
        families.sort(key=lambda name: not all(_can_draw(_named_font(name), c) for c in letters))
    text.set_fontfamily(list(dict.fromkeys(families)))
    text.set_parse_math(True)
    if text.get_math_fontfamily() == "dejavusans":
        text.set_math_fontfamily(matplotlib.rcParams["mathtext.fontset"])


def tex_can_set(text: str) -> bool:
    """Whether TeX, with the user's preamble, has every character of a text."""
    preamble = matplotlib.rcParams["text.latex.preamble"]
    return all(character.isascii() or _tex_has(character, preamble) for character in text)


def without_tex(text: str) -> str:
    """A string that was written for TeX, rewritten for Matplotlib's own fonts."""
    pieces = _DOLLAR.split(text.replace("-{}", "-"))
    characters = {escape: character for character, escape in _TEX_ESCAPES.items()}
    escapes = re.compile("|".join(map(re.escape, characters)))
    pieces[::2] = [escapes.sub(lambda found: characters[found[0]], piece) for piece in pieces[::2]]
    with matplotlib.rc_context({"text.usetex": False}):
        return with_math("$".join(pieces))


def _math(character: str) -> str:
    """One character as mathematics. The braces keep an operator from taking space around it."""
    symbol = _AS_MATH.get(character, rf"\mathrm{{{character}}}")
    return f"${{{symbol}}}$"


def _for_tex(character: str) -> str:
    """One character of plain text, as TeX needs it."""
    if character in _TEX_ESCAPES:
        return _TEX_ESCAPES[character]
    return _math(character) if character in _AS_MATH else character.replace("$", r"\$")


def _for_font(character: str, font: FT2Font) -> str:
    """One character of plain text, as mathematics if only that can draw it."""
    if character in "$\n" or _can_draw(font, character):
        return character.replace("$", r"\$")
    # Mathematics would take a misplaced glyph too. `fix_font` gives such a text another font.
    is_missing = not (character.isascii() or font.get_char_index(ord(character)))
    is_in_math = is_missing and _can_draw(_named_font(_FALLBACK_FONT), character)
    return _math(character) if character in _AS_MATH or is_in_math else character


def _font(properties: FontProperties, fallback_to_default: bool = True) -> FT2Font:
    """The first installed font that has these properties."""
    path = font_manager.findfont(properties, fallback_to_default=fallback_to_default)
    return font_manager.get_font(path)


def _named_font(family: str) -> FT2Font:
    """The font of one family."""
    return _font(FontProperties(family=[family]))


def _is_computer_modern(font: FT2Font) -> bool:
    """Whether a font is one of those in TeX's encoding, such as cmr10."""
    return re.fullmatch(r"cm[a-z]+10", font.family_name) is not None


def _can_draw(font: FT2Font, character: str) -> bool:
    """Whether a font has the right glyph for a character."""
    if _is_computer_modern(font):
        return character.isascii() and character not in _MISPLACED_IN_COMPUTER_MODERN
    return font.get_char_index(ord(character)) != 0


@functools.cache
def _families_with(character: str) -> tuple[str, ...]:
    """The first installed family that has a character, if there is one."""
    installed = sorted(font_manager.fontManager.ttflist, key=lambda entry: entry.name)
    for entry in installed:
        # Last Resort has a box for every character.
        if entry.style == "normal" and not entry.name.startswith("Last Resort"):
            try:
                if _can_draw(font_manager.get_font(entry.fname), character):
                    return (entry.name,)
            except (OSError, RuntimeError):
                continue  # The file is gone, or is not a font that can be scaled.
    return ()


@functools.cache
def _tex_has(character: str, preamble: str) -> bool:
    """Try a character in TeX. The answer depends on the preamble, which TeX finds in rcParams."""
    try:
        TexManager().make_dvi(character, 10)
    except RuntimeError:
        return False
    return True
