"""Vertex frames: n vectors phi_i in C^M, held as the linear map F x = (phi_i^H x).

`protocol` says what every frame can do. `matrix`, `fourier`, `masks` and `operator` are the kinds
of frame, and `restricted` holds views of them. No code outside this package asks which kind it has.
"""

from tasks.frames.fourier import check_dft, dft_frame
from tasks.frames.masks import check_masks, mask_frame
from tasks.frames.matrix import gaussian_frame
from tasks.parts import Part, Registry

# A `size` is about how many complex numbers the frame and its work arrays hold.
FRAMES = Registry(
    "frame",
    {
        "gaussian": gaussian_frame,
        "dft": Part(dft_frame, check_dft, size=lambda M, n: 4 * n),
        "masks": Part(mask_frame, check_masks, size=lambda M, n: 6 * n),
    },
)
