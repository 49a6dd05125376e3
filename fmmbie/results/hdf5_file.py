"""HDF5 on files that Python has opened.

HDF5 then takes no locks, which fail on many cluster file systems.
Nor does it notice that the program has the same file open through h5py, with other settings.
"""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py


class Sink(io.FileIO):
    """A file whose writes never fail. HDF5 cannot close a file after one has, and crashes at exit."""

    failure: OSError | None = None

    def check(self) -> None:
        """Raise the first failure. A long writer calls this between pieces, so as to stop early."""
        if self.failure:
            raise self.failure

    def write(self, data: Any) -> int:
        whole = left = memoryview(data).cast("B")
        try:
            while left and not self.failure:  # the system may take only a part
                left = left[super().write(left) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0


@contextmanager
def created(path: Path) -> Iterator[tuple[h5py.File, Sink]]:
    """A new HDF5 file. If a write fails, its OSError is raised once HDF5 has closed the file."""
    with Sink(path, "w+") as sink:
        try:
            with h5py.File(sink, "w") as file:
                yield file, sink
        except Exception:
            sink.check()  # HDF5 may have tripped over what was not written
            raise
        sink.check()
