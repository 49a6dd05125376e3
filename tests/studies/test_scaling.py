import csv

import pytest
from matplotlib.image import imread
from numpy.testing import assert_allclose

import fmmbie as fb
from fmmbie.studies import scaling
from fmmbie.studies.scaling_model import Model


def table(path):
    with open(path) as file:
        return list(csv.DictReader(file))


def run(ranks, total, size=1, **profile):
    profile = {"busy_seconds": [1.0], "peak_bytes": [1], "sent_bytes": [0]} | profile
    report = dict.fromkeys(("unknowns", "gmres_iterations", "error_estimate"), 0)
    return scaling.Run(ranks, size, None, report | {"seconds": {"total": total}, "profile": profile})


def test_speed_up_efficiency_and_imbalance():
    runs = [run(1, 12), run(4, 4, busy_seconds=[3, 1, 1, 1]), run(2, 24, size=2)]
    strong = scaling.rows(runs, weak=False)
    assert [(row["speedup"], row["efficiency"]) for row in strong] == [(1, 1), (3, 0.75), (1, 1)]
    assert strong[1]["imbalance"] == 2
    assert scaling.rows(runs[::2], weak=True)[1]["efficiency"] == 0.5


def model(**profile):
    return Model({"serial_seconds": {}, "rounds": [], "stage_bytes": {}, "tops": []} | profile)


def test_the_model_obeys_amdahl_and_the_longest_task():
    rounds = [{"stage": "a", "tasks": [1.0] * 96 + [3.0], "parts": [1] * 97}]
    amdahl = model(serial_seconds={"a": 0.25, "b": 0.75}, rounds=rounds)
    assert [amdahl.seconds(ranks) for ranks in (1, 9, 1024)] == pytest.approx([100, 12, 4], abs=1e-3)
    assert "not a measurement: 1,024 ranks are 25.0 times" in amdahl.describe()
    assert '0.75 s in "b"' in amdahl.describe()


def test_the_model_divides_a_task_no_further_than_its_parts():
    split = model(rounds=[{"stage": "a", "tasks": [6.0], "parts": [6]}])
    assert [split.seconds(ranks) for ranks in (1, 2, 4, 64)] == pytest.approx([6, 3.6, 2.8, 1.52], abs=1e-2)


def test_the_model_charges_for_messages_and_for_a_growing_top():
    assert model(stage_bytes={"a": 10**10}).seconds(2) == pytest.approx(1)
    top = model(tops=[{"roots": [4, 8], "sizes": [1000, 2000], "columns": 0, "parts": 8}])
    assert [top.seconds(ranks) for ranks in (4, 8, 64)] == pytest.approx([0, 1.6 * 0.175, 1.6 * 0.175])


@pytest.mark.parametrize("size", [2, 3])
def test_a_supercell_has_the_same_field(size):
    structure = fb.Structure(fb.Circle(1.5), {-1: fb.Circle(1), 1: []})
    points, wave = [[3, 1], [-9, 2], [20, -4]], fb.PointSource((2, 2))
    one, other = (
        fb.solve(s, wave, 0.7, 1e-7)(points) for s in (structure, scaling.supercell(structure, size))
    )
    assert_allclose(other, one, rtol=0, atol=2e-8)


def test_a_strong_study_through_a_real_launcher(main, small_case, mpirun):
    main(
        "scaling",
        small_case(),
        "--ranks",
        2,
        1,
        "--launcher",
        mpirun(1)[0],
        "--krylov",
        "scipy",
        "-o",
        "s.csv",
    )
    one, two = table("s.csv")
    assert (one["ranks"], two["ranks"]) == ("1", "2")
    assert int(one["sent_bytes"]) == 0 < int(two["sent_bytes"])
    assert int(two["peak_bytes"]) > 10**7
    stages = [float(value) for key, value in two.items() if key.startswith("seconds_")]
    assert len(stages) > 2
    assert sum(stages) <= 1.001 * float(two["seconds"])
    assert table("s.model.csv")[-1]["ranks"] == "1024"
    assert imread("s.png").std() > 0.05


def test_a_weak_study_grows_the_problem_with_the_ranks(main, small_case, mpirun):
    launcher, case = f"{mpirun(1)[0]} -np {{ranks}}", small_case("[sweep]\nwavenumber = [0.6, 0.7]")
    main("scaling", case, "--weak", "--ranks", 1, 2, "--launcher", launcher, "-o", "w.csv")
    one, two = table("w.csv")
    assert (one["size"], two["size"]) == ("1", "2")
    assert int(two["unknowns"]) > int(one["unknowns"])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("--launcher", "absent-launcher"), "--launcher: cannot find"),
        (("--launcher", "env N={ranks}", "--ranks", 2), "did not start one job of 2 ranks"),
        (("--weak", "--ranks", 1, 2, "--sizes", 1), "match them"),
        (("--wavenumbers", 1, -1), "wavenumber"),
    ],
)
def test_a_study_that_cannot_work_is_refused(main, small_case, words, message):
    assert message in main("scaling", small_case(), *words, "-o", "s.csv", status=2).err
