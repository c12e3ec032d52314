"""`campaign design`: draws masks for an instrument, and saves them."""

import math
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from campaign.cli.common import say_lines
from campaign.cli.pairs import Pair, parse_pairs
from campaign.errors import blaming

if TYPE_CHECKING:
    from tasks import Design

_DEFAULTS: dict[str, Any] = {"r": 1, "c": 4, "mask": "phase", "seed": 0}
#: Masks whose moduli differ by less than this modulate the phase alone, apart from rounding.
_MODULUS_ROUNDING = 1e-9
#: With fewer masks there are at most 2 M readings for the 2 M real unknowns of a complex signal,
#: which do not determine it.
_LEAST_USEFUL_MASKS = 3


def command(*settings: str, shape: str, out: Path, centered: bool = False) -> None:
    """Draw masks for an instrument, and save them as a design that `retrieve` reads.

    Args:
        settings: Any of r=1 (vertex masks), c=4 (mean degree; 0 for plain masks), seed=0 and
            mask=phase (or quaternary, binary, octanary). There are r + 3 r c / 2 masks in all.
        shape: The signal's length, or ROWSxCOLUMNS.
        out: A .npz file, or a .mat file for MATLAB. Its array `masks` holds every mask in turn.
        centered: The camera will have zero frequency in the middle of each pattern.
    """
    import tasks.design
    from tasks.arrays import whole_number

    with blaming("design"):
        chosen = dict(_DEFAULTS)
        chosen.update(_setting(pair) for pair in parse_pairs(settings))
        r, c = chosen["r"], chosen["c"]
        seed = whole_number(chosen["seed"], "seed", 0)
        sides = _parse_shape(shape)
        _require_memory(sides, r, c, typed_shape=shape)
        _check_out(out)
        design = tasks.design_masks(sides, r, c, mask=chosen["mask"], rng=seed)
        if centered:
            design = tasks.design.centered(design)
        design.save(out)
    say_lines(_instructions(design, out, seed, centered))


def _instructions(design: "Design", out: Path, seed: int, centered: bool) -> list[str]:
    """The lines that say what was written, and how to use it."""
    import numpy as np

    mask_count = design.N // design.M
    vertex_masks = design.n // design.M
    polarized_masks = mask_count - vertex_masks
    noun = "masks" if mask_count > 1 else "mask"
    kinds = f"{vertex_masks} random and {polarized_masks} polarized" if polarized_masks else "plain"
    size = " x ".join(map(str, design.shape))
    lines = [
        f"Wrote {out}: {mask_count} {noun} of {size} ({kinds}), from seed {seed}.",
        'Show each mask of its array "masks" in turn, and record '
        f'abs(fftn(mask * x, norm="ortho"))**2 with zero frequency '
        f"{'in the middle' if centered else 'first'}.",
    ]
    moduli = np.abs(np.asarray(design.masks))
    if moduli.max() - moduli.min() > _MODULUS_ROUNDING:
        lines.append(
            f"They modulate amplitude as well as phase, up to {moduli.max():.3g}. On a passive "
            "modulator, divide all of them by that one number."
        )
    if mask_count < _LEAST_USEFUL_MASKS:
        lines.append("These are too few to recover a complex signal. Take 4 or more.")
    return lines


def _setting(pair: Pair) -> tuple[str, Any]:
    """The name of a setting, and its value: text for the mask, and otherwise a number."""
    from tasks.parts.names import choose

    if "=" not in pair.text:
        raise ValueError(f'"{pair.text}" is not a setting. Write it as name=value, as in r=1.')
    name = choose(pair.key, _DEFAULTS, "setting")
    if name == "mask":
        return name, pair.value
    try:
        return name, int(pair.value) if pair.value.isdecimal() else float(pair.value)
    except ValueError:
        raise ValueError(f'{name} must be a number, not "{pair.value}".') from None


def _parse_shape(text: str) -> tuple[int, ...]:
    """The sides of the signal, from text such as "127" or "128x128"."""
    from tasks.frames.masks import signal_shape

    if not re.fullmatch(r"\d+(\s*[xX,\u00d7]\s*\d+)?", text.strip()):
        raise ValueError(f'--shape must be a length or ROWSxCOLUMNS, as in 128x128, not "{text}".')
    return signal_shape([int(side) for side in re.findall(r"\d+", text)])


def _require_memory(sides: tuple[int, ...], r: float, c: float, typed_shape: str) -> None:
    """Raise ValueError unless such masks exist, and fit in the free memory."""
    from tasks.files.contents import BYTES_PER_VALUE
    from tasks.graphs.shifts import layer_count
    from tasks.machine import free_memory

    mask_count = 3 * layer_count(sides, r, c) + int(r)
    needed = BYTES_PER_VALUE * mask_count * math.prod(sides)
    if needed > free_memory():
        raise ValueError(
            f"{mask_count} masks of {typed_shape} need {needed / 2**30:,.1f} GiB, which is more "
            "memory than is free. Lower --shape, r or c."
        )


def _check_out(out: Path) -> None:
    """Raise ValueError if `out` has the wrong suffix, or holds anything but a design.

    A design can be drawn again from its seed, but a lab's readings could not be replaced.
    """
    from tasks import load_design

    if out.suffix.lower() not in (".npz", ".mat"):
        raise ValueError(f"{out} must end in .npz, or in .mat for MATLAB.")
    if out.is_file() and out.stat().st_size:
        try:
            load_design(out)
        except ValueError:
            raise ValueError(
                f"{out} exists and is not a design, so it is left alone. Choose another --out."
            ) from None
