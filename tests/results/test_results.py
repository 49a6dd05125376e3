"""Result files and sweeps."""

import csv
import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fmmbie as fb

FIXTURES = Path(__file__).parents[1] / "fixtures"
EXAMPLE = Path(__file__).parents[1] / "cases/paper/example1-k1.25.toml"
POINTS = fb.load_case(EXAMPLE).output.points
ANSWER = np.array(json.loads(EXAMPLE.with_suffix(".json").read_text())["total"][0]) @ [1, 1j]
SWEEP = """
[sweep]
wavenumber = [0.4, 1.3, 0.8]
angle_deg = [40, 80]
[output]
points = [[3.1, 0.5]]
efficiencies = true
"""


@pytest.fixture(scope="module")
def result():
    return fb.solve_case(fb.load_case(FIXTURES / "drop.toml"))


def rows(path):
    with open(path) as file:
        return [{key: float(value) for key, value in row.items()} for row in csv.DictReader(file)]


def test_hdf5_keeps_everything_and_evaluates_new_points(result, tmp_path):
    fb.save(tmp_path / "r.h5", result)
    back = fb.load(tmp_path / "r.h5")
    assert back.case == (FIXTURES / "drop.toml").read_text()
    assert back.report == result.report
    assert back.solution.structure == result.solution.structure
    assert back.outputs.keys() == result.outputs.keys()
    for key, array in result.outputs.items():
        assert_array_equal(back.outputs[key], array)
    assert_allclose(back(POINTS), result(POINTS), atol=1e-13)


def test_a_solution_from_python_is_saved_too(tmp_path):
    egg = fb.Curve.from_function(lambda t: (np.cos(t), np.sin(t) * (1.5 + 0.2 * np.sin(t))))
    solution = fb.solve(fb.Structure(egg, {1: []}), fb.PlaneWave(60), 0.7, 1e-6)
    fb.save(tmp_path / "r.h5", solution)
    assert_allclose(fb.load(tmp_path / "r.h5")(POINTS), solution(POINTS), atol=1e-13)


def test_a_file_reopens_on_another_rank_count(command):
    command("solve", EXAMPLE, "--tolerance", 1e-8, "-o", "r.h5", ranks=2)
    np.savetxt("p.csv", POINTS[::-1], delimiter=",")
    command("export", "r.h5", "--points", "p.csv", "-o", "new.npz", ranks=3)
    assert abs(np.load("new.npz")["total"][0] - ANSWER[::-1]).max() < 1e-8 * abs(ANSWER).max()


def test_csv_and_npz_hold_the_same_numbers(result, tmp_path):
    fb.save(tmp_path / "r.csv", result)
    fb.save(tmp_path / "r.NPZ", result)
    with np.load(tmp_path / "r.NPZ", allow_pickle=False) as saved:
        total, gradient, far = saved["total"], saved["gradient"], saved["far_field"]
    assert_array_equal(total, result.outputs["total"])
    field = rows(tmp_path / "r.csv")
    assert [(row["wave"], row["x"]) for row in field] == [(0, 3.1), (0, 0), (1, 3.1), (1, 0)]
    assert (field[2]["total_im"], field[2]["dy_re"]) == (total[1, 0].imag, gradient[1, 0, 1].real)
    assert np.isnan(field[3]["total_re"])
    assert rows(tmp_path / "r.far_field.csv")[1]["far_field_re"] == far[1, 0].real
    shares = rows(tmp_path / "r.efficiencies.csv")
    assert [row["order"] for row in shares] == [-2, -1, 0]
    assert sum(row["reflected"] + row["transmitted"] for row in shares) == pytest.approx(1, abs=1e-5)


def test_a_write_that_fails_halfway_leaves_the_old_file(result, tmp_path):
    fb.save(tmp_path / "r.h5", result)
    before = (tmp_path / "r.h5").read_bytes()
    spoilt = fb.load(tmp_path / "r.h5")
    spoilt.outputs["extra"] = np.array([object()])  # this is refused, not pickled
    for name in ("r.h5", "r.npz"):
        with pytest.raises((TypeError, ValueError)):
            fb.save(tmp_path / name, spoilt)
    assert [path.name for path in tmp_path.iterdir()] == ["r.h5"]
    assert (tmp_path / "r.h5").read_bytes() == before


def test_files_that_cannot_be_read_are_refused(tmp_path):
    def refused(message):
        with pytest.raises(fb.InputError, match=rf"r\.h5: .*{message}"):
            _ = fb.load(path).solution

    path, good = tmp_path / "r.h5", (FIXTURES / "format-1/drop.h5").read_bytes()
    refused("no such file")
    path.write_bytes(good[: len(good) // 2])
    refused("damaged")
    path.unlink()
    h5py.File(path, "w").close()
    refused("not a result of fmmbie")
    path.unlink()
    shutil.copy(FIXTURES / "format-1/drop.h5", path)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    refused("upgrade fmmbie")


@pytest.mark.parametrize("ranks", [2, 4])
def test_a_sweep_across_ranks_matches_single_solves(command, small_case, ranks):
    case = fb.load_case(small_case(SWEEP))
    printed = json.loads(
        command("solve", case.path, "-o", "s.h5", "-o", "s.csv", "--json", ranks=ranks).stdout
    )
    swept, table = fb.load("s.h5"), rows("s.csv")
    assert swept.outputs["total"].shape == (3, 3, 1)
    assert sum(step["ranks"] for step in swept.report["steps"]) == max(3, ranks)
    for i, k in enumerate(case.sweep):
        alone = fb.solve(case.structure, list(case.waves), k, 1e-6)
        assert_allclose(swept.outputs["total"][i], alone([[3.1, 0.5]]), atol=2e-6)
        assert_allclose(swept.at(i)([0, 7]), alone([0, 7]), atol=2e-6)
        shares, listed = alone.efficiencies()[2], printed["sweep"][i]["efficiencies"]
        assert listed[0] is None
        assert listed[2]["orders"] == list(shares.orders)
        assert_allclose(listed[2]["reflected"], shares.reflected, atol=2e-6)
        assert (table[3 * i]["k_re"], table[3 * i]["total_re"]) == (k, swept.outputs["total"][i, 0, 0].real)


def test_solutions_can_be_left_out(main, small_case):
    main("solve", small_case(SWEEP + "solution = false"), "-o", "s.h5")
    with pytest.raises(fb.InputError, match=r"pick one, as in result\.at"):
        fb.load("s.h5")([0, 7])
    with pytest.raises(fb.InputError, match="solution: was not kept"):
        fb.load("s.h5").at(1)([0, 7])
