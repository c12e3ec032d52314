"""What each model draws from a given key.

Stores are resumed and merged on the promise that these never change. A failure here calls for a
new store format, or means that NumPy changed a sampler: do not just update the numbers.
"""

import hashlib
import random

import numba
import numpy as np
import pytest

from tasks import kernels, seeds
from tasks.frames import FRAMES
from tasks.graphs import GRAPHS
from tasks.noise import NOISES
from tasks.signals import SIGNALS
from tasks.trial import Recipe

EDGES = {
    ("erdos_renyi", 1.5): "9632ac879ceb",
    ("erdos_renyi", 8): "edf290734295",
    ("regular", 8): "d03895f5fd63",
    ("regular", 100): "4a1782e76057",
    ("expander", 3): "5a7c615cd15e",
    ("ramanujan", 14): "34977618cc29",
    ("complete", 1): "bd56d803c943",
    ("shifts", 4): "c1305d9407a1",
}
VECTORS = {
    "gaussian": 3.4408380227 + 2.4256780332j,
    "dft": -0.1234169831 - 3.1237323398j,
    "masks": 3.2124738820 + 1.3141818368j,
}
MASKS = {
    "phase": -12.4243139304 - 11.7579077905j,
    "quaternary": 9.1667174147 + 1.8727866929j,
    "binary": -1.1365094780 - 4.3514920156j,
    "octanary": 7.1438726643 - 16.0321368051j,
}
SIGNAL_VALUES = {
    ("gaussian", "gaussian"): 0.3186960838 + 0.6154899354j,
    ("gaussian", "dft"): -0.6170807329 + 0.8096431362j,
    ("worst_case", "gaussian"): -0.0294119771 + 0.3978818058j,
    ("worst_case", "dft"): 1.0370618875 - 0.9544758302j,
}
INTENSITIES = {
    "field": -1.2249360245 + 0.2075636478j,
    "intensity": -2.7411622658 + 3.4634251568j,
    "intensity_relative": -1.4994018886 + 1.6688079539j,
    "intensity_unit": -0.9051532498 + 0.8099878065j,
    "poisson": 0.0536650779 + 1.0457820888j,
    "erasure": 1.6839518830 - 0.0324786543j,
    "mismatch": -1.2644823198 + 0.2320776212j,
    "hot_pixels": 217.3857722481 - 104.0988067415j,
    "stuck_pixels": 3.8850659700 - 1.6930975064j,
    "dead_pixels": -1.9960815221 + 0.6543781743j,
    "saturation": 0.9378252888 + 1.0363626351j,
    "dark_level": 0.0119295726 + 0.7606656748j,
    "camera": -1.0597639596 + 0.4559014606j,
}


def summary(values):
    """One number that every entry, and their order, affects."""
    return np.exp(1j * np.arange(values.size) ** 2) @ values.ravel()


def test_every_model_is_pinned():
    assert {graph for graph, _ in EDGES} == set(GRAPHS)
    assert {signal for signal, _ in SIGNAL_VALUES} == set(SIGNALS)
    assert (set(VECTORS), set(INTENSITIES)) == (set(FRAMES), set(NOISES))


def test_the_key_the_samplers_and_the_solvers_stream():
    key = Recipe(8, 3, 4).draw(2013, 7).key
    assert key == "2013|7|8|3.0|4.0|erdos_renyi|gaussian|linear|gaussian"
    assert seeds.signature() == "94a415628e9180ef"
    assert seeds.solver_stream(key).random() == 0.601959531845791


def test_the_global_generators_of_python_numpy_and_numba():
    def draws():
        return random.random(), np.random.random()  # noqa: NPY002

    seeds.seed_globals(seeds.stream("key", "solver"))
    assert draws() == (0.11669903294561035, 0.8486104662072744)
    assert numba.njit(draws)() == (0.05157431074944352, 0.03440873384858578)


@pytest.mark.parametrize(("graph", "c"), EDGES)
def test_graphs(graph, c):
    edges = Recipe(40, 3, c, graph=graph).draw(2013, 7).design.edges
    assert hashlib.sha256(edges.astype("<i8").tobytes()).hexdigest()[:12] == EDGES[graph, c]


@pytest.mark.parametrize("frame", VECTORS)
def test_frames(frame):
    vectors = Recipe(8, 3, 4, frame=frame).draw(2013, 7).design.vectors
    assert summary(vectors) == pytest.approx(VECTORS[frame], abs=1e-9)


@pytest.mark.parametrize("mask", MASKS)
def test_masks(mask):
    recipe = Recipe(16, 2, 4, "shifts", "masks", settings={"mask": mask, "ndim": 2})
    assert summary(recipe.draw(2013, 7).design.masks) == pytest.approx(MASKS[mask], abs=1e-9)


@pytest.mark.parametrize(("signal", "frame"), SIGNAL_VALUES)
def test_signals(signal, frame):
    x = Recipe(8, 3, 4, frame=frame, signal=signal).draw(2013, 7).signal
    assert summary(x) == pytest.approx(SIGNAL_VALUES[signal, frame], abs=1e-9)


@pytest.mark.parametrize("noise", INTENSITIES)
def test_noise(noise):
    z = Recipe(8, 3, 4).draw(2013, 7).observe(noise, 0.4).intensities
    assert summary(z) == pytest.approx(INTENSITIES[noise], abs=1e-9)


@pytest.mark.parametrize("source", [np.random.SFC64, np.random.PCG64])
def test_the_compiled_sampler_draws_numpys_stream_to_the_last_bit(source):
    ours, numpys = (np.random.Generator(source(7)) for _ in range(2))
    for size in (0, 1, 3_000_000):  # Enough for hundreds of values from beyond the last layer.
        drawn = kernels.scaled_normals(ours, size, 0.3)
        np.testing.assert_array_equal(drawn, 0.3 * numpys.standard_normal(size))
        assert ours.integers(99, dtype=np.int32) == numpys.integers(99, dtype=np.int32)
    assert kernels.normals._tables() is not None
