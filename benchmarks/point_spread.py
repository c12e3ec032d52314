"""Retrieve a microscope's pupil from the even planes of a measured stack, and predict the odd ones.

python -m benchmarks.point_spread psf_wl520nm_z300nm_x130nm_na0.85_n1.0.tif

The file is from David P. Hoffman's pyotf (2016, Apache License 2.0), and is not shipped here.
"""

import sys
import warnings

import numpy as np
import tifffile

import tasks
from tasks.arrays import Complex, Real

WAVELENGTH, PIXEL, STEP, APERTURE, SIDE, TARGET = 520, 130, 300, 0.85, 64, 0.22


def cropped(stack: Real) -> Real:
    """The planes about the brightest pixel."""
    if stack.shape[1:] == (SIDE, SIDE):
        return stack
    _, row, column = np.array(np.unravel_index(stack.argmax(), stack.shape)) - SIDE // 2
    return stack[:, row : row + SIDE, column : column + SIDE]


def defocus_masks(planes: int) -> Complex:
    across = np.fft.fftfreq(SIDE, PIXEL)
    radial = np.hypot(across, across[:, None])
    axial = np.sqrt(np.maximum(WAVELENGTH**-2.0 - radial**2, 0))
    depths = STEP * (np.arange(planes) - planes // 2)
    return (radial <= APERTURE / WAVELENGTH) * np.exp(2j * np.pi * depths[:, None, None] * axial)


def main() -> None:
    stack = cropped(tifffile.imread(sys.argv[1]))
    masks = defocus_masks(len(stack))
    even, odd = (tasks.Design.from_masks(masks[k::2], centered=True) for k in (0, 1))
    held_out = odd.readings(stack[1::2]).astype(float)
    warnings.simplefilter("ignore", tasks.RetrievalWarning)
    print(f"Share of the odd planes left unexplained; target for refined: at most {TARGET}")
    for solver in ("alternating_projections", "refined"):
        estimate = tasks.retrieve(even, stack[::2], solver)
        # The best gain and offset leave this share of the variation.
        left = (1 - np.corrcoef(odd.measure(estimate.x), held_out)[0, 1] ** 2) ** 0.5
        print(f"{solver:<24}{left:.3f}", flush=True)
    print(*estimate.extras["mended"], *estimate.doubts, sep="\n")


if __name__ == "__main__":
    main()
