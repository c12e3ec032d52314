"""MATLAB's .mat files. A structure's field is named as in `setup.A`, and a cell array is a stack.

Up to version 7, SciPy reads the file. Its compiled reader trusts the tags that describe the data,
so a damaged tag can crash the whole process, and we check the tags first. Version 7.3 is HDF5, with
the axes reversed and with complex numbers as records.
"""

import contextlib
import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import IO, Any

import numpy as np

from tasks.files.contents import (
    Contents,
    LazyArray,
    ReadOptions,
    UnreadableFile,
    already_loaded,
    records_to_complex,
    require_memory,
    require_memory_for_array,
    stacked,
)

#: An HDF5 file has this signature at its start, or after the header that MATLAB puts before it.
_HDF5_SIGNATURE = b"\x89HDF"
_HDF5_HEADER_BYTES = 512
#: The names of the classes that hold plain numbers.
_NUMERIC_CLASSES = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
#: A variable is allowed this many times its size in memory: as it is unpacked, in the checked copy,
#: and as an array.
_COPIES = 3

# Versions 5 to 7 have a header, and then an element for each variable. An element is a tag, which
# gives its type and size, and then its data. The data of a matrix are more elements: its flags, its
# shape, its name and its values. The numbers below are fixed by the format.
_HEADER_BYTES = 128
_TAG_BYTES = 8
#: The last four bytes of the header hold the version and show the byte order.
_BYTE_ORDERS = {b"\0\1IM": "<", b"\1\0MI": ">"}
#: The types of element. The value types are those of numbers and of text.
_MATRIX_TYPE = 14
_COMPRESSED_TYPE = 15
_VALUE_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
#: In the data of a matrix, where its flags, the size in bytes of its shape, and its shape start.
_FLAGS_OFFSET = 8
_SHAPE_SIZE_OFFSET = 20
_SHAPE_OFFSET = 24
#: The bits of the flags that give the class of a matrix, and the one that says it is complex.
_CLASS_BITS = 0xFF
_COMPLEX_BIT = 0x800
#: How many elements a real matrix has, for each class that holds no other matrix. Class 4 is text,
#: 5 is sparse and has two more for its indices, and 6 to 15 are the types of number.
_ELEMENT_COUNTS = {4: 4, 5: 6} | dict.fromkeys(range(6, 16), 4)
#: The classes of cell arrays, structures and objects.
_CONTAINER_CLASSES = (1, 2, 3)

#: SciPy allocates every cell of a container before it reads any, so a damaged shape could exhaust
#: the memory. But a structure with no fields rightly has no elements, so this many may lack one.
_MAX_CELLS_WITHOUT_ELEMENTS = 2**16
#: This many compressed bytes are ample for unpacking the first tag of a variable.
_BYTES_FOR_FIRST_TAG = 4096


@contextlib.contextmanager
def open_mat(file: IO[bytes], options: ReadOptions) -> Iterator[Contents]:
    """The numeric variables, fields and cells of a .mat file of any version."""
    head = file.read(_HDF5_HEADER_BYTES + len(_HDF5_SIGNATURE))
    file.seek(0)
    is_only_numbers = head.strip() and not head.strip(b"0123456789+-.eE \t\r\n")
    if head.startswith(_HDF5_SIGNATURE) or head[_HDF5_HEADER_BYTES:] == _HDF5_SIGNATURE:
        import h5py

        with h5py.File(file, "r") as root:
            yield _arrays_in_group("", root)
    elif head.startswith(b"#") or is_only_numbers:  # As Octave saves, and as `save -ascii` does.
        raise UnreadableFile("this is text, not MATLAB's own format. Save it with save -v7.")
    else:
        yield _arrays_in_file(file)


def _arrays_in_cells(name: str, cells: list[Contents]) -> Contents:
    """A stack, if the cells are arrays of one shape, and otherwise `name.1`, `name.2` and so on.

    In each of `cells`, the name "" is the cell itself, and a name such as ".A" is a field of it.
    """
    if all("" in cell for cell in cells) and (stack := stacked([cell[""] for cell in cells])):
        shape = tuple(side for side in stack.shape if side != 1)
        return {name: LazyArray(shape, lambda: stack.load().reshape(shape))}
    return {
        f"{name}.{number}{field}": array
        for number, cell in enumerate(cells, start=1)
        for field, array in cell.items()
    }


# Versions 4 to 7, through SciPy.


def _arrays_in_file(file: IO[bytes]) -> Contents:
    """The arrays of a file of version 4 to 7."""
    from scipy.io import whosmat

    arrays: Contents = {}
    for position, (name, shape, matlab_class) in enumerate(whosmat(file)):
        if name.startswith("__"):  # MATLAB's own workspace.
            continue
        load = partial(_load_variable, file, position, name, matlab_class)
        if matlab_class in _NUMERIC_CLASSES and math.prod(shape):
            arrays[name] = LazyArray(shape, load)
        elif matlab_class in ("struct", "cell", "sparse"):
            # The header does not say what these hold, so they are read now. A sparse matrix holds
            # at least an index for each column.
            require_memory_for_array(shape, shape[-1] if matlab_class == "sparse" else None)
            arrays |= _arrays_in_value(name, load())
    return arrays


def _load_variable(file: IO[bytes], position: int, name: str, matlab_class: str) -> Any:
    """The variable at this position in the file, as SciPy gives it."""
    from scipy.io import loadmat

    sizes = unpacked_sizes(file)
    if position < len(sizes):  # Version 4 gives no sizes.
        require_memory(_COPIES * sizes[position], name)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # About the class of a sparse matrix.
        values = loadmat(checked_copy(file, position), variable_names=[name])[name]
    # MATLAB saves floats that are all whole in the smallest integer type that holds them. They are
    # converted back, because that type would be mistaken for the range of a camera.
    if matlab_class in ("double", "single") and values.dtype.kind in "iu":
        return values.astype(matlab_class)
    return values


def _arrays_in_value(name: str, value: Any) -> Contents:
    """The arrays in a matrix, structure or cell array that SciPy has loaded."""
    if hasattr(value, "toarray"):
        return {name: LazyArray(value.shape, value.tocsc, sparse_size=value.nnz)}
    # SciPy gives objects and function handles as subclasses of ndarray.
    if type(value) is not np.ndarray or not value.size:
        return {}
    if value.dtype.kind in "biufc":
        return {name: already_loaded(value)}
    if value.dtype.kind == "O":
        cells = [_arrays_in_value("", cell) for cell in value.ravel(order="F")]
        return _arrays_in_cells(name, cells)
    arrays: Contents = {}
    for field in value.dtype.names or ():
        # In an array of structures a field has a value for each, and is read as a cell array is.
        field_value = value[field].item() if value[field].size == 1 else value[field]
        arrays |= _arrays_in_value(f"{name}.{field}", field_value)
    return arrays


# The tags of versions 5 to 7.


@dataclass(frozen=True)
class _VariableExtent:
    """Where a variable lies in its file. The sizes are in bytes, and include its tag."""

    start: int
    stored_size: int
    unpacked_size: int
    is_compressed: bool


def _byte_order(file: IO[bytes]) -> str | None:
    """The byte order as `struct` writes it, or None if the file is not of version 5 to 7."""
    file.seek(_HEADER_BYTES - 4)
    return _BYTE_ORDERS.get(file.read(4))


def _variable_extents(file: IO[bytes], order: str) -> list[_VariableExtent]:
    """The extent of each variable in turn."""
    extents = []
    start = file.seek(_HEADER_BYTES)
    while len(tag := file.read(_TAG_BYTES)) == _TAG_BYTES:
        element_type, data_size = struct.unpack(f"{order}II", tag)
        is_compressed = element_type == _COMPRESSED_TYPE
        if is_compressed:
            packed = file.read(min(data_size, _BYTES_FOR_FIRST_TAG))
            tag = zlib.decompressobj().decompress(packed, _TAG_BYTES)
        _, unpacked_data_size = struct.unpack(f"{order}II", tag)
        extent = _VariableExtent(
            start=start,
            stored_size=_TAG_BYTES + data_size,
            unpacked_size=_TAG_BYTES + unpacked_data_size,
            is_compressed=is_compressed,
        )
        extents.append(extent)
        start = file.seek(start + extent.stored_size)
    return extents


def unpacked_sizes(file: IO[bytes]) -> list[int]:
    """The bytes of each variable when unpacked. The list is empty unless the version is 5 to 7."""
    order = _byte_order(file)
    if order is None:
        return []
    return [extent.unpacked_size for extent in _variable_extents(file, order)]


def _checked_element_types(matrix: memoryview, order: str) -> list[int]:
    """The type of each element in the data of a matrix. Raises OSError if one is damaged."""
    element_types = []
    offset = 0
    while offset + _TAG_BYTES <= len(matrix):
        element_type, size = struct.unpack_from(f"{order}II", matrix, offset)
        if element_type >> 16:
            # This is the short form: the type and size share one word, and the data are the other.
            element_type &= 0xFFFF
            size = 0
            if element_type == _MATRIX_TYPE:
                raise OSError("a tag is damaged")
        start = offset + _TAG_BYTES
        if element_type == _MATRIX_TYPE:
            _check_matrix(matrix[start : start + size], order)
        elif element_type not in _VALUE_TYPES or start + size > len(matrix):
            raise OSError("a tag is damaged, or the file is cut short")
        element_types.append(element_type)
        offset = start + math.ceil(size / _TAG_BYTES) * _TAG_BYTES  # The data are padded.
    return element_types


def _check_matrix(matrix: memoryview, order: str) -> None:
    """Raise OSError unless the data of a matrix hold all the elements that its class needs."""
    element_types = _checked_element_types(matrix, order)
    if not element_types:  # An empty cell.
        return
    (flags,) = struct.unpack_from(f"{order}I", matrix, _FLAGS_OFFSET)
    matrix_class = flags & _CLASS_BITS
    if matrix_class in _ELEMENT_COUNTS:
        needed = _ELEMENT_COUNTS[matrix_class]
        if flags & _COMPLEX_BIT:
            needed += 1
        if len(element_types) < needed or _MATRIX_TYPE in element_types:
            raise OSError("an array lacks its values")
    elif matrix_class in _CONTAINER_CLASSES:
        (shape_size,) = struct.unpack_from(f"{order}I", matrix, _SHAPE_SIZE_OFFSET)
        ndim = shape_size // struct.calcsize(f"{order}I")
        shape = struct.unpack_from(f"{order}{ndim}I", matrix, _SHAPE_OFFSET)
        if math.prod(shape) > len(element_types) + _MAX_CELLS_WITHOUT_ELEMENTS:
            raise OSError("a structure or cell array lacks its values")


def checked_copy(file: IO[bytes], position: int | None = None) -> IO[bytes]:
    """An uncompressed copy of the file in memory, with every tag checked.

    With a `position`, the copy has only that variable. A file that is not of version 5 to 7 has no
    tags, and is returned as it is. Raises OSError if the file is damaged.
    """
    order = _byte_order(file)
    if order is None:
        return file
    extents = _variable_extents(file, order)
    if position is not None:
        extents = [extents[position]]
    copy = io.BytesIO()
    file.seek(0)
    copy.write(file.read(_HEADER_BYTES))
    for extent in extents:
        file.seek(extent.start)
        element = memoryview(file.read(extent.stored_size))
        if extent.is_compressed:
            # zlib compares its checksum only at the end of the stream. Asking for one byte more
            # than there should be makes it go that far.
            unpacker = zlib.decompressobj()
            unpacked = unpacker.decompress(element[_TAG_BYTES:], extent.unpacked_size + 1)
            if not unpacker.eof:
                raise OSError("a variable does not end where it says")
            element = memoryview(unpacked)
        _check_matrix(element[_TAG_BYTES:], order)
        copy.write(element)
    return copy


# Version 7.3, through h5py, which is imported only for such a file.


def _arrays_in_group(prefix: str, group: Any) -> Contents:
    """The arrays in the variables of a file, or in the fields of a structure."""
    from tasks.files import hdf5

    arrays: Contents = {}
    for key, node in hdf5.members(group):
        if not key.startswith("#"):  # Under such names MATLAB keeps what cells and objects hold.
            arrays |= _arrays_in_node(prefix + key, node)
    return arrays


def _arrays_in_node(name: str, node: Any) -> Contents:
    """The arrays in one variable, field or cell."""
    import h5py

    from tasks.files import hdf5

    if not isinstance(node, h5py.Group | h5py.Dataset):
        return {}
    # These look like numbers, but are not: text is stored as its character codes, an empty array as
    # its shape, and an object as its address.
    is_text = np.bytes_(node.attrs.get("MATLAB_class", b"")) == b"char"
    if is_text or {"MATLAB_empty", "MATLAB_object_decode"} & set(node.attrs):
        return {}
    if "MATLAB_sparse" in node.attrs:
        return _sparse_matrix_in_group(name, node)
    if isinstance(node, h5py.Group):
        return _arrays_in_group(f"{name}.", node)
    if array := hdf5.lazy_array(name, node, matlab=True):
        return {name: array}
    if h5py.check_ref_dtype(node.dtype) is not h5py.Reference:
        return {}
    require_memory_for_array(node.shape)
    cells = [_arrays_in_node("", node.file[reference]) for reference in node[()].ravel()]
    return _arrays_in_cells(name, cells)


def _sparse_matrix_in_group(name: str, group: Any) -> Contents:
    """A sparse matrix, from its values "data", their rows "ir" and each column's start "jc"."""
    import h5py
    import scipy.sparse

    from tasks.files import hdf5

    arrays: Contents = {}
    for key, node in hdf5.members(group):
        if isinstance(node, h5py.Dataset) and (array := hdf5.lazy_array(name, node)):
            arrays[key] = array
    if "data" not in arrays:  # The matrix is all zero.
        return {}
    shape = (int(group.attrs["MATLAB_sparse"]), arrays["jc"].shape[0] - 1)

    def load() -> Any:
        for array in arrays.values():
            require_memory_for_array(array.shape)
        values = records_to_complex(arrays["data"].load())
        rows = arrays["ir"].load().astype(int)
        column_starts = arrays["jc"].load().astype(int)
        return scipy.sparse.csc_array((values, rows, column_starts), shape=shape)

    return {name: LazyArray(shape, load, sparse_size=arrays["data"].shape[0])}
