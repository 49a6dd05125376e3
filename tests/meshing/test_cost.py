import json
import re
from pathlib import Path

import pytest

import fmmbie as fb
from fmmbie.meshing.cost import LIBRARIES, predict_cost
from fmmbie.runtime import memory
from fmmbie.studies.run import check_case

SCALE = Path(__file__).parents[1] / "cases/scale"


@pytest.mark.parametrize("ranks", [1, 3])
def test_check_predicts_the_memory_of_a_rank(command, ranks):
    case = SCALE / "stars-k100.toml"
    predicted = json.loads(command("check", case, "--ranks", ranks, "--json").stdout)["bytes_per_rank"]
    report = json.loads(command("solve", case, "--json", ranks=ranks).stdout)["report"]
    assert predicted == pytest.approx(max(report["profile"]["peak_bytes"]), rel=0.5)


@pytest.mark.parametrize("sweep", ["", "[sweep]\nwavenumber = [1.0, 1000.3]"])
def test_a_problem_that_cannot_fit_is_refused_with_the_ranks_that_would_do(
    tmp_path, monkeypatch, main, sweep
):
    text = (SCALE / "stars-k1000.toml").read_text()
    path = tmp_path / "large.toml"
    path.write_text(text.replace("wavenumber = 1000.3", "") + sweep if sweep else text)
    monkeypatch.setattr(memory, "installed", lambda: 2e9)
    case, stages = fb.load_case(path), []
    with pytest.raises(fb.InputError, match="has 2 GB for this job; use") as refusal:
        fb.solve_case(case, progress=lambda stage, *_: stages.append(stage))
    assert set(stages) <= {"mesh"}
    ranks, cost = int(re.search(r"use (\d+) ranks", str(refusal.value))[1]), check_case(case)
    assert cost.bytes_on(ranks) <= 2e9 < cost.bytes_on(ranks - 1)
    assert f"use {ranks} ranks" in main("check", path).out


def test_no_ranks_are_suggested_where_none_would_do(monkeypatch):
    cost = check_case(fb.load_case(SCALE / "stars-k10.toml"))
    monkeypatch.setattr(memory, "installed", lambda: cost.repeated / 2)
    assert cost.shortfall(1, 1).endswith("for this job; make the problem smaller")


def test_check_refuses_no_ranks(main, small_case):
    assert "--ranks" in main("check", small_case(), "--ranks", 0, status=2).err


def test_the_memory_of_a_stack_grows_like_its_layers():
    def beyond_libraries(count):
        layers = [fb.Layer(-0.4 * n, fb.Penetrable(1.5 - n % 2 / 4)) for n in range(count)]
        cost = predict_cost(fb.Structure([], period=1, layers=layers), fb.PlaneWave(65), 5.0)
        return cost.bytes_on(1) - LIBRARIES

    assert beyond_libraries(80) < 4.5 * beyond_libraries(20)
