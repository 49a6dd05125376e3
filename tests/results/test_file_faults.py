"""Writes that run out of room, and results that h5py has open too."""

import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from launching import run

import fmmbie as fb

OUTPUT = "[output]\npoints = [[3.1, 0.5]]\nfar_field_deg = { from = 1, to = 179, count = 400 }"

# The limit is set from inside, once any launcher's MPI has made its own large files.
LIMITED = """
import resource, sys
import matplotlib.font_manager
from fmmbie import cli
from fmmbie.runtime import launcher

launcher.world()
resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))
for name in sys.argv[1:]:
    print(cli.main(["solve", "case.toml", "-q", "-o", name]
                   if name.startswith("r.") else ["plot", "case.toml", "-o", name]), flush=True)
"""

# HDF5 writes data, indices and headers at different times, so the room runs out at each of many places.
AT_EVERY_SIZE = """
import errno, os, resource
import fmmbie

result = fmmbie.load("whole.h5")
fmmbie.save("whole.h5", result)
size = os.path.getsize("whole.h5")
for room in [*range(0, size, size // 25), size - 1]:
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, size))
    try:
        fmmbie.save("cut.h5", result)
    except OSError as error:
        assert (error.errno, error.filename) == (errno.EFBIG, "cut.h5")
    assert sorted(os.listdir()) == ["case.toml", "whole.h5"]
resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))
fmmbie.save("fits.h5", result)
"""


@pytest.fixture
def result(small_case, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return fb.solve_case(fb.load_case(small_case(OUTPUT, tolerance="1e-4")))


def files():
    return sorted(path.name for path in Path().iterdir())


def complaint(name):
    return f"fmmbie: {name}: cannot be written (file too large); make room, or name another output file"


def test_every_format_out_of_room_gives_one_line_and_keeps_the_old_file(result):
    names = ["r.h5", "r.npz", "r.json", "r.csv", "p.png", "p.pdf", "p.svg"]
    Path("r.h5").write_text("old")
    done = run(sys.executable, "-c", LIMITED, *names)
    # The first CSV table fits, and the second does not.
    assert done.stderr.splitlines() == [complaint(name.replace("csv", "far_field.csv")) for name in names]
    assert (done.returncode, done.stdout.split()) == (0, ["1"] * len(names))
    assert files() == ["case.toml", "r.h5"]
    assert Path("r.h5").read_text() == "old"


def test_out_of_room_under_mpirun(result, mpirun):
    done = run(*mpirun(2), sys.executable, "-c", LIMITED, "r.h5")
    assert (done.returncode, done.stderr.splitlines()) == (1, [complaint("r.h5")])
    assert files() == ["case.toml"]


def test_a_limit_too_low_for_mpi_to_start_gives_one_line(mpirun):
    done = run(*mpirun(2), "sh", "-c", f"ulimit -f 100; exec {sys.executable} -m fmmbie check example1")
    assert (done.returncode, done.stderr) == (
        1,
        "fmmbie: MPI needs files of 5 MB to start; raise ulimit -f\n",
    )


def test_hdf5_may_run_out_of_room_anywhere(result):
    fb.save("whole.h5", result)
    done = run(sys.executable, "-c", AT_EVERY_SIZE)
    assert (done.returncode, done.stderr) == (0, "")
    assert np.allclose(fb.load("fits.h5")([0, 7]), result([0, 7]))


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_load_and_h5py_share_a_file_in_either_order(result, mode):
    fb.save("r.h5", result)
    with h5py.File("r.h5", mode) as plain:
        second = fb.load("r.h5")
        assert np.array_equal(second.outputs["total"], plain["outputs/total"])
        assert np.allclose(second([0, 7]), result([0, 7]))
    first = fb.load("r.h5")
    with h5py.File("r.h5", mode) as plain:
        assert np.allclose(first([0, 7]), result([0, 7]))
        assert np.array_equal(first.outputs["total"], plain["outputs/total"])
