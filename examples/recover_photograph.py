"""Recover a photograph with a phase from its diffraction patterns under 14 masks, and show it.

python examples/recover_photograph.py [--photons 100] [--out photograph.png]

Both pictures are sample data that Matplotlib ships. The amplitude is a portrait of Grace Hopper,
from https://commons.wikimedia.org/wiki/File:Grace_Hopper.jpg, and the phase is the elevation map
of the Jacksboro fault.
"""

import argparse
import time

import numpy as np
from matplotlib import cbook

import analysis
import tasks


def specimen() -> np.ndarray:
    """256 x 256 complex values, whose phase has nothing to do with their amplitude."""
    portrait = abs(tasks.load_signal(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)))
    amplitude = portrait[:512, :512].reshape(256, 2, 256, 2).mean(axis=(1, 3))
    height = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"][:256, :256]
    return amplitude * np.exp(5j * (height - height.mean()) / np.ptp(height))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--photons", type=float, default=100, help="a pixel; 0 for no noise")
    parser.add_argument("--out", default="photograph.png")
    options = parser.parse_args()
    x = specimen()
    design = tasks.design_masks(x.shape, r=2, c=4, rng=0)

    # The instrument, which needs nothing of the design but its masks.
    patterns = abs(np.fft.fft2(design.masks * x, norm="ortho")) ** 2
    if options.photons:
        photon = patterns.mean() / options.photons
        patterns = photon * np.random.default_rng(1).poisson(patterns / photon)

    started = time.perf_counter()
    estimate = tasks.retrieve(design, patterns)
    seconds, error = time.perf_counter() - started, tasks.relative_error(estimate.x, x.ravel())
    print(f"{len(patterns)} patterns of 256 x 256, {seconds:.1f} s, relative error {error:.2g}")
    analysis.plot_signal(estimate.x, x).savefig(options.out, dpi=100)
    print(f"Wrote {options.out}")


if __name__ == "__main__":
    main()
