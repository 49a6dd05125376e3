"""Result files. They hold numbers, text and groups alone, so opening one runs no code."""

import json
import os
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fmmbie._version import VERSION
from fmmbie.cases.files import FileError, PathLike, blaming, reason
from fmmbie.errors import InputError
from fmmbie.results.hdf5_file import Sink, created
from fmmbie.results.result import Result, Tree
from fmmbie.runtime.communicator import Communicator
from fmmbie.solution.stored import FORMAT_VERSION, upgraded

FORMAT = "fmmbie result"
CHECKSUM_FROM = 256  # entries; on a smaller array the index of chunks outweighs the data


def write(path: Path, result: Result, states: list[Tree | None]) -> None:
    with created(path) as (file, sink):
        file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION, fmmbie_version=VERSION)
        files = {str(i): {"name": name, "text": text} for i, (name, text) in enumerate(result.files.items())}
        solutions = {str(i): state for i, state in enumerate(states) if state is not None}
        tree = {"case": result.case, "files": files, "report": json.dumps(result.report)}
        _store(file, tree | {"outputs": result.outputs, "solutions": solutions}, sink)


def load(path: PathLike, comm: Any = None) -> Result:
    """Reopen an HDF5 result, on any number of ranks. Collective."""
    communicator, name = Communicator.of(comm), os.fspath(path)
    source = _Source(name)
    with source.reading() as file:
        if str(file.attrs.get("format")) != FORMAT:
            raise InputError("", "is not a result of fmmbie; name a file written by fmmbie solve -o")
        if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
            raise InputError("format_version", f"is {version}, newer than this fmmbie reads; upgrade fmmbie")
        outputs = {key: np.asarray(value) for key, value in _fetch(file, "outputs").items()}
        files = {entry["name"]: entry["text"] for entry in _fetch(file, "files").values()}
        report, case = json.loads(_fetch(file, "report")), _fetch(file, "case")

    def state(step: int) -> Tree | None:
        with source.reading() as file:
            return upgraded(_fetch(file, f"solutions/{step}")) if str(step) in file["solutions"] else None

    return Result(outputs, report, case, files, state, communicator)


class _Source:
    """A result's file. It stays open, so that solutions are read when needed even if its path is reused."""

    def __init__(self, name: str) -> None:
        if not os.path.isfile(name):
            raise FileError(name, "", "cannot be read (no such file); check the path")
        try:
            self._name, self._bytes = name, open(name, "rb")  # noqa: SIM115
        except OSError as error:
            raise FileError(name, "", f"cannot be read ({reason(error)}); check the path") from None
        weakref.finalize(self, self._bytes.close).atexit = False

    @contextmanager
    def reading(self) -> Iterator[h5py.File]:
        """HDF5 holds the file only meanwhile: at exit it would call into a Python that has gone."""
        try:
            with blaming(self._name), h5py.File(self._bytes, "r") as file:
                yield file
        except InputError:
            raise
        except (OSError, KeyError, ValueError, TypeError, AttributeError, RuntimeError, OverflowError):
            problem = "is not an HDF5 result, or is damaged; name a file written by fmmbie solve -o FILE.h5"
            raise FileError(self._name, "", problem) from None


def _store(group: h5py.Group, tree: Tree, sink: Sink) -> None:
    for key, value in tree.items():
        sink.check()
        if isinstance(value, dict):
            _store(group.create_group(key, track_order=True), value, sink)
        elif isinstance(value, str):
            group[key] = str(value)
        else:
            group.create_dataset(key, data=value, fletcher32=np.size(value) >= CHECKSUM_FROM)


def _fetch(group: h5py.Group, key: str) -> Any:
    # A link, or an array larger than its file, could make a reader open other files or fill memory.
    if not isinstance(group.get(key, getlink=True), h5py.HardLink):
        raise KeyError(key)
    item = group[key]
    if isinstance(item, h5py.Group):
        return {name: _fetch(item, name) for name in item}
    if item.external or item.is_virtual or item.nbytes > item.file.id.get_filesize():
        raise ValueError(key)
    if h5py.check_string_dtype(item.dtype):
        return item.asstr()[()]
    return item[()] if item.ndim else item[()].item()
