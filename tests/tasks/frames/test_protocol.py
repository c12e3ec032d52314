"""Every frame against its own matrix, which each case builds without the frame."""

import copy
import pickle

import numpy as np
import pytest
import scipy

import tasks
from tasks import Design
from tasks.design import seen_part, with_dark_zeros
from tasks.frames.masks import fft_workers

RNG = np.random.default_rng(0)


def normal(*shape):
    return RNG.normal(size=(*shape, 2)) @ [1, 1j]


def fourier_matrix(masks, shift=lambda pattern: pattern):
    units = np.eye(masks[0].size).reshape(-1, *masks.shape[1:])
    images = [[shift(np.fft.fftn(mask * unit, norm="ortho")) for mask in masks] for unit in units]
    return np.reshape(images, (len(units), -1)).T


def real_only(matrix):
    return scipy.sparse.linalg.LinearOperator(
        matrix.shape, lambda x: matrix @ x.real, lambda y: matrix.T @ y.real, dtype=float
    )


def cases():
    A, masks = normal(40, 6), normal(5, 3, 4)
    holed = A * (np.arange(6) != 2)
    stopped = masks * (np.arange(4) != 1)
    dft = np.exp(2j * np.pi * np.outer(range(12), range(4)) / 12) / 2
    return {
        "matrix": (Design.from_arrays(A.conj().T, [(0, 1), (5, 2)]), A),
        "dft": (tasks.draw_design(4, 3, 4, frame="dft", rng=0), dft),
        "array": (Design.from_operator(holed), holed),
        "sparse": (Design.from_operator(scipy.sparse.coo_matrix(holed)), holed),
        "operator": (Design.from_operator(scipy.sparse.linalg.aslinearoperator(A)), A),
        "real operator": (Design.from_operator(real_only(holed.real)), holed.real),
        "masks": (Design.from_masks(masks), fourier_matrix(masks)),
        "1-D masks": (Design.from_masks(masks[:, 0]), fourier_matrix(masks[:, 0])),
        "centered": (Design.from_masks(masks, True), fourier_matrix(masks, np.fft.fftshift)),
        "dark masks": (Design.from_masks(stopped), fourier_matrix(stopped)),
        "seen part": (seen_part(Design.from_operator(holed)), np.delete(holed, 2, axis=1)),
    }


CASES = cases()
each_case = pytest.mark.parametrize(("design", "F"), CASES.values(), ids=CASES)


@each_case
def test_a_frame_is_its_matrix(design, F):
    frame = design.frame
    x, y, w = normal(design.M), normal(design.n), RNG.random(design.n)
    x.flags.writeable = y.flags.writeable = False
    assert frame.shape == F.shape
    assert np.allclose(frame.analyze(x), F @ x)
    assert np.allclose(frame.synthesize(y), F.conj().T @ y)
    assert np.allclose(frame.normal(x, w), F.conj().T @ (w * (F @ x)))
    assert np.allclose(frame.rows(np.array([7, 0])), F[[7, 0]])
    assert np.allclose(design.vectors, F.conj().T)
    assert np.allclose(frame.columns(1, 3), F.T[1:3])
    assert np.allclose(frame.squared_lengths(), (abs(F) ** 2).sum(axis=1))
    assert np.allclose(F[:3] @ frame.orthogonal_to(np.arange(3)), 0)
    if frame.gram_diagonal is not None:
        assert np.allclose(np.diag(frame.gram_diagonal), F.conj().T @ F)


@each_case
def test_single_precision_stays_single(design, F):
    x, y = normal(design.M).astype(np.complex64), normal(design.n).astype(np.complex64)
    image, pulled = design.frame.analyze(x), design.frame.synthesize(y)
    assert image.dtype == pulled.dtype == np.complex64
    assert np.allclose(image, F @ x, atol=1e-4)
    assert np.allclose(pulled, F.conj().T @ y, atol=1e-4)


@each_case
def test_the_seen_part_leaves_out_just_the_dark_entries(design, F):
    seen, x = F.any(axis=0), normal(design.M)
    assert (design.frame.dark is None) == seen.all()
    assert np.allclose(seen_part(design).measure(x[seen]), design.measure(x))
    assert np.array_equal(with_dark_zeros(design, x[seen]), x * seen)


@each_case
@pytest.mark.parametrize("name", ["design.npz", "design.mat"])
def test_every_design_saves_and_loads(design, F, name, tmp_path):
    design.save(tmp_path / name)
    loaded, x = tasks.load_design(str(tmp_path / name)), normal(design.M)
    assert [path.name for path in tmp_path.iterdir()] == [name]
    assert loaded.shape == design.shape
    assert np.array_equal(loaded.edges, design.edges)
    assert np.array_equal(loaded.frame.dark, design.frame.dark)
    assert np.allclose(loaded.measure(x), design.measure(x), rtol=1e-13)


def test_masks_survive_copying_and_travel():
    design, x = tasks.design_masks((4, 5), rng=0), normal(20)
    z = design.measure(x)
    for twin in copy.deepcopy(design), pickle.loads(pickle.dumps(design)):
        assert np.array_equal(twin.measure(x), z)


def test_a_large_operators_lengths_are_estimated():
    A = normal(20, 300) * np.arange(1, 21)[:, None]
    frame = Design.from_operator(scipy.sparse.linalg.aslinearoperator(A)).frame
    assert np.allclose(frame.squared_lengths(), (abs(A) ** 2).sum(axis=1), rtol=0.25)


def test_an_operator_that_reuses_its_arrays_does_no_harm():
    def double(vector):
        vector *= 2
        return vector

    A = scipy.sparse.linalg.LinearOperator((3, 3), double, double, dtype=complex)
    x = normal(3)
    assert np.allclose(Design.from_operator(A).measure(x), 4 * abs(x) ** 2)


def operator(matvec, rmatvec=None):
    return scipy.sparse.linalg.LinearOperator((3, 3), matvec, rmatvec, dtype=complex)


@pytest.mark.parametrize(
    ("A", "words"),
    [
        (np.ones(3), r"must be \(N, M\)"),
        (np.zeros((3, 2)), "zero everywhere"),
        (scipy.sparse.csr_array((3, 2)), "zero everywhere"),
        (scipy.sparse.csr_array([[np.nan, 1]]), "NaN"),
        ([[1, np.inf]], "infinite"),
        ("A.npy", "must hold numbers"),
        (operator(lambda x: x), "no adjoint"),
        (operator(lambda x: 1j * x, lambda y: 1j * y), "not the adjoint"),
        (operator(np.fft.fft, np.fft.ifft), "not the adjoint"),
    ],
)
def test_a_bad_operator_is_refused(A, words):
    with pytest.raises(ValueError, match=words):
        Design.from_operator(A)


def test_transforms_take_the_threads_that_they_are_allowed(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert fft_workers(1 << 20) == 1
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    assert (fft_workers(1 << 20), fft_workers(100)) == (3, 1)
    monkeypatch.delenv("OMP_NUM_THREADS")
    assert fft_workers(1 << 20) >= 1
