"""Vertex frames: n vectors phi_i in C^M, as the map F x = (phi_i^H x)."""

from tasks.frames.fourier import check_dft, dft_frame
from tasks.frames.masks import check_masks, mask_frame
from tasks.frames.matrix import gaussian_frame
from tasks.parts import Part, Registry

FRAMES = Registry(
    "frame",
    {
        "gaussian": gaussian_frame,
        "dft": Part(dft_frame, check_dft, size=lambda M, n: 4 * n),
        "masks": Part(mask_frame, check_masks, size=lambda M, n: 6 * n),
    },
)
