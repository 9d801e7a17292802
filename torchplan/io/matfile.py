"""MATLAB files, v5 to v7.3, read into the same plain Python values."""

import zlib
from collections.abc import Collection
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
from scipy import sparse
from scipy.io.matlab import MatlabFunction, MatlabObject, MatlabOpaque, MatReadError

from torchplan.anatomy.grid import MAX_VOXELS
from torchplan.errors import InputError

# What SciPy and h5py raise for a damaged file, depending on where the damage is.
_DAMAGE = (OSError, ValueError, TypeError, LookupError, RuntimeError, zlib.error, MatReadError)


def load_mat(path: str | Path, variables: Collection[str] | None = None) -> dict[str, Any]:
    """The file's variables, or those of `variables` that it has.

    A struct is a dict. A cell or struct array is a list (of rows, if it is a table), or its one
    element. Numeric arrays keep MATLAB's axis order without the axes of length 1; a single number
    is a Python number. Text is a str, a sparse matrix a `csc_array`, and an object None.
    Complex numbers are not supported.
    """
    path = Path(path)
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    try:
        if h5py.is_hdf5(path):
            with h5py.File(path, "r") as file:
                names = [n for n in _members(file) if variables is None or n in variables]
                return {name: _from_hdf5(file[name]) for name in names}
        wanted = None if variables is None else list(variables)
        # MATLAB stores whole doubles as small integers, in which arithmetic would overflow.
        raw = scipy.io.loadmat(path, mat_dtype=True, variable_names=wanted, appendmat=False)
        return {name: _from_v5(value) for name, value in raw.items() if not name.startswith("__")}
    except _DAMAGE as error:
        raise InputError(f"{path.name} cannot be read as a MATLAB file: {error}") from error


def _from_v5(value: Any) -> Any:
    if sparse.issparse(value):
        return sparse.csc_array(value)
    if value is None or isinstance(value, MatlabFunction | MatlabObject | MatlabOpaque):
        return None
    if fields := value.dtype.names:
        structs = [{field: _from_v5(item[field]) for field in fields} for item in value.flat]
        return _arranged(structs, value.shape)
    if value.dtype == object:
        return _arranged([_from_v5(item) for item in value.flat], value.shape)
    if value.dtype.kind == "U":
        return _arranged(value.ravel().tolist(), value.shape) if value.size else ""
    return _squeezed(value)


def _from_hdf5(node: h5py.Group | h5py.Dataset) -> Any:
    kind = node.attrs.get("MATLAB_class", "")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    if "MATLAB_object_decode" in node.attrs:
        return None
    if isinstance(node, h5py.Group):
        return _hdf5_sparse(node) if "MATLAB_sparse" in node.attrs else _hdf5_struct(node)
    if node.attrs.get("MATLAB_empty"):
        return "" if kind == "char" else [] if kind in ("cell", "struct") else np.zeros(0)
    if node.size > MAX_VOXELS:
        raise InputError(f"an array of {node.size:,} numbers is over the limit of {MAX_VOXELS:,}.")
    values = np.asarray(node[()]).T  # HDF5 lists MATLAB's axes backwards
    if h5py.check_ref_dtype(node.dtype):
        return _arranged([_from_hdf5(node.file[ref]) for ref in values.flat], values.shape)
    if kind == "char":
        rows = np.atleast_2d(values).astype("<u2")
        return _arranged([row.tobytes().decode("utf-16-le") for row in rows], (len(rows),))
    return _squeezed(values.astype(bool) if kind == "logical" else values)


def _hdf5_struct(group: h5py.Group) -> Any:
    fields = {name: group[name] for name in _members(group)}
    # A struct array stores each field as references, like a cell array but with no class.
    if not fields or not all(
        isinstance(node, h5py.Dataset)
        and h5py.check_ref_dtype(node.dtype)
        and "MATLAB_class" not in node.attrs
        for node in fields.values()
    ):
        return {name: _from_hdf5(node) for name, node in fields.items()}
    columns = [np.asarray(node[()]).T for node in fields.values()]
    structs = [
        {name: _from_hdf5(group.file[ref]) for name, ref in zip(fields, refs, strict=True)}
        for refs in zip(*(column.flat for column in columns), strict=True)
    ]
    return _arranged(structs, columns[0].shape)


def _hdf5_sparse(group: h5py.Group) -> sparse.csc_array:
    starts = group["jc"][()].ravel().astype(np.int64)
    shape = (int(group.attrs["MATLAB_sparse"]), len(starts) - 1)
    if "data" not in group:
        return sparse.csc_array(shape)
    rows = group["ir"][()].ravel().astype(np.int64)
    matrix = sparse.csc_array((group["data"][()].ravel(), rows, starts), shape=shape)
    matrix.check_format(full_check=True)
    return matrix


def _members(group: h5py.Group) -> list[str]:
    """The group's own data: not MATLAB's bookkeeping, and no links to other files."""
    return [
        name
        for name in group
        if not name.startswith("#") and isinstance(group.get(name, getlink=True), h5py.HardLink)
    ]


def _arranged(items: list[Any], shape: tuple[int, ...]) -> Any:
    """Items in C order as nested lists, without the axes of length 1."""
    if len(items) == 1:
        return items[0]
    for count in reversed([count for count in shape if count != 1][1:] if items else []):
        items = [items[start : start + count] for start in range(0, len(items), count)]
    return items


def _squeezed(values: np.ndarray) -> Any:
    if values.size == 1:
        return values.item()
    return values.squeeze() if values.size else np.zeros(0)
