"""The memory guard, on cgroup trees laid out as Slurm and containers lay them out."""

import pytest

from fmmbie import InputError
from fmmbie.runtime import memory

NO_LIMIT = 9223372036854771712  # as version 1 writes it
JOB_1, JOB_2 = "slurm/uid_7/job_42", "system.slice/slurmstepd.scope/job_42"
TREES = {
    "version 1": (
        f"5:cpu,cpuacct:/other\n4:memory:/{JOB_1}/step_0/task_3\n0::/\n",
        {
            "memory/memory.limit_in_bytes": NO_LIMIT,
            "memory/other/memory.limit_in_bytes": 1,
            f"memory/{JOB_1}/memory.limit_in_bytes": 4000,
            f"memory/{JOB_1}/step_0/task_3/memory.limit_in_bytes": NO_LIMIT,
        },
    ),
    "version 2": (
        f"0::/{JOB_2}/step_0/user/task_3\n",
        {
            f"{JOB_2}/memory.max": 8000,
            f"{JOB_2}/step_0/user/memory.max": 4000,
            f"{JOB_2}/step_0/user/task_3/memory.max": "max",
            f"{JOB_2}/step_1/memory.max": 1,
        },
    ),
    "container": ("4:memory:/docker/unseen\n", {"memory/memory.limit_in_bytes": 4000}),
}


@pytest.mark.parametrize("kind", TREES)
def test_the_tightest_limit_above_the_process_is_the_guard(tmp_path, monkeypatch, kind):
    membership, limits = TREES[kind]
    files = {"proc/self/cgroup": membership} | {
        f"sys/fs/cgroup/{name}": f"{n}\n" for name, n in limits.items()
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    found = memory.cgroup_limits(tmp_path)
    monkeypatch.setattr(memory, "cgroup_limits", lambda _: found)
    monkeypatch.setattr(memory, "installed", memory.installed.__wrapped__)
    memory.require(4000, "wavenumber", "this")
    with pytest.raises(InputError, match="has 4e-06 GB for this job"):
        memory.require(4001, "wavenumber", "this")


def test_a_system_without_cgroups_has_no_limits(tmp_path):
    assert memory.cgroup_limits(tmp_path) == []
