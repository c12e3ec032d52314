"""`campaign design`."""

import math
import re
from pathlib import Path
from typing import Any

from campaign.cli.common import say_lines
from campaign.errors import blaming

_DEFAULTS: dict[str, Any] = {"r": 1, "c": 4, "mask": "phase", "seed": 0}


def command(*settings: str, shape: str, out: Path, centered: bool = False) -> None:
    """Draw masks for an instrument, and save them as a design that `retrieve` reads.

    Args:
        settings: Any of r=1 (vertex masks), c=4 (mean degree; 0 for plain masks), seed=0 and
            mask=phase (or quaternary, binary, octanary). There are r + 3 r c / 2 masks in all.
        shape: The signal's length, or ROWSxCOLUMNS.
        out: A .npz file, or a .mat file for MATLAB. Its array `masks` holds every mask in turn.
        centered: The camera will have zero frequency in the middle of each pattern.
    """
    import numpy as np

    import tasks.design
    from tasks.arrays import whole_number

    with blaming("design"):
        chosen = {**_DEFAULTS, **dict(map(_setting, settings))}
        seed = whole_number(chosen.pop("seed"), "seed", 0)
        sides = _sides(shape, chosen["r"], chosen["c"])
        _check_place(out)
        design = tasks.design_masks(sides, **chosen, rng=seed)
        if centered:
            design = tasks.design.centered(design)
        design.save(out)
    count, vertex_masks = design.N // design.M, design.n // design.M
    kinds = (
        f"{vertex_masks} random and {count - vertex_masks} polarized" if chosen["c"] else "plain"
    )
    size = np.abs(np.asarray(design.masks))
    lines = [
        f"Wrote {out}: {count} mask{'s' * (count > 1)} of {' x '.join(map(str, sides))} "
        f"({kinds}), from seed {seed}.",
        'Show each mask of its array "masks" in turn, and record '
        f'abs(fftn(mask * x, norm="ortho"))**2 with zero frequency '
        f"{'in the middle' if centered else 'first'}.",
    ]
    if size.max() - size.min() > 1e-9:
        lines.append(
            f"They modulate amplitude as well as phase, up to {size.max():.3g}. On a passive "
            "modulator, divide all of them by that one number."
        )
    if count < 3:
        lines.append("These are too few to recover a complex signal. Take 4 or more.")
    say_lines(lines)


def _setting(word: str) -> tuple[str, Any]:
    from tasks.parts.names import choose

    name, equals, text = word.partition("=")
    if not equals:
        raise ValueError(f'"{word}" is not a setting. Write it as name=value, as in r=1.')
    name = choose(name, _DEFAULTS, "setting")
    if name == "mask":
        return name, text
    try:
        return name, int(text) if text.isdecimal() else float(text)
    except ValueError:
        raise ValueError(f'{name} must be a number, not "{text}".') from None


def _sides(shape: str, r: float, c: float) -> list[int]:
    from tasks.files.stored import BYTES_A_VALUE
    from tasks.frames.masks import signal_shape
    from tasks.graphs.shifts import layer_count
    from tasks.machine import free_memory

    if not re.fullmatch(r"\d+(\s*[xX,\u00d7]\s*\d+)?", shape.strip()):
        raise ValueError(f'--shape must be a length or ROWSxCOLUMNS, as in 128x128, not "{shape}".')
    sides = signal_shape([int(side) for side in re.findall(r"\d+", shape)])
    count = 3 * layer_count(sides, r, c) + int(r)
    if (needed := BYTES_A_VALUE * count * math.prod(sides)) > free_memory():
        raise ValueError(
            f"{count} masks of {shape} need {needed / 2**30:,.1f} GiB, which is more memory than "
            "is free. Lower --shape, r or c."
        )
    return list(sides)


def _check_place(out: Path) -> None:
    """A design can be drawn again from its seed, but a lab's readings cannot."""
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
