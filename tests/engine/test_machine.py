import os

import pytest

from tajax.draws.request import Request
from tajax.engine import machine, runtime
from tajax.proposals.dirichlet import tempering

GIB = 2**30
V2 = "30 23 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw"
V1 = (
    "33 32 0:30 {0} /sys/fs/cgroup/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct\n"
    "35 32 0:32 {0} /sys/fs/cgroup/cpuset rw - cgroup cgroup rw,cpuset\n"
    "36 32 0:33 {0} /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory"
)
# The mounts, the process's groups, the files under /sys/fs/cgroup, and the GiB and cores that they leave of 256 and 64.
CASES = {
    "no cgroups": ("", "", {}, 256, 64),
    "no limits": (V2, "0::/a", {"a/memory.max": "max", "a/cpu.max": "max 100000"}, 256, 64),
    "limits above the machine's": (V2, "0::/", {"memory.max": 999 * GIB, "cpu.max": "9900000 100000"}, 256, 64),
    "a container": (V2, "0::/", {"memory.max": 2 * GIB, "cpu.max": "150000 100000"}, 2, 2),
    "a tenth of a core": (V2, "0::/", {"cpu.max": "10000 100000"}, 256, 1),
    "no list of mounts": ("", "0::/a", {"a/memory.max": 2 * GIB}, 2, 64),
    "a job's step": (
        V2,
        "0::/slurm/job_7/step_0/task_0",
        {
            "slurm/memory.max": 200 * GIB,
            "slurm/job_7/memory.max": 8 * GIB,
            "slurm/job_7/cpu.max": "800000 100000",
            "slurm/job_7/step_0/cpu.max": "200000 50000",
            "slurm/job_7/step_0/task_0/memory.max": "max",
            "slurm/job_8/memory.max": GIB,
        },
        8,
        4,
    ),
    "a job in version 1": (
        V1.format("/"),
        "4:memory:/slurm/job_7/step_0\n3:cpuset:/other\n2:cpu,cpuacct:/slurm/job_7\n0::/",
        {
            "memory/memory.limit_in_bytes": 2**63 - 4096,
            "memory/slurm/job_7/memory.limit_in_bytes": 4 * GIB,
            "memory/slurm/job_7/step_0/memory.limit_in_bytes": 2**63 - 4096,
            "cpu,cpuacct/cpu.cfs_quota_us": -1,
            "cpu,cpuacct/cpu.cfs_period_us": 100000,
            "cpu,cpuacct/slurm/job_7/cpu.cfs_quota_us": 300000,
            "cpu,cpuacct/slurm/job_7/cpu.cfs_period_us": 100000,
        },
        4,
        3,
    ),
    "a group within a container that sees only its own part": (
        V1.format("/docker/abc"),
        "4:memory:/docker/abc/inner\n2:cpu,cpuacct:/docker/abc",
        {
            "memory/memory.limit_in_bytes": 6 * GIB,
            "memory/inner/memory.limit_in_bytes": 3 * GIB,
            "cpu,cpuacct/cpu.cfs_quota_us": 500000,
            "cpu,cpuacct/cpu.cfs_period_us": 100000,
        },
        3,
        5,
    ),
}


@pytest.mark.parametrize(("mounts", "groups", "limits", "gib", "cores"), CASES.values(), ids=CASES)
def test_the_tightest_limit_binds(mounts, groups, limits, gib, cores, tmp_path, monkeypatch):
    files = {"proc/self/mountinfo": mounts, "proc/self/cgroup": groups}
    for name, text in (files | {f"sys/fs/cgroup/{name}": text for name, text in limits.items()}).items():
        if text:
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(machine, "_ROOT", tmp_path)
    monkeypatch.setattr(os, "sysconf", {"SC_PAGE_SIZE": 4096, "SC_PHYS_PAGES": 256 * GIB // 4096}.get)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert (machine.host_memory(), machine.cores()) == (gib * GIB, cores)


@pytest.mark.parametrize(("workers", "particles"), [(4, 256), (16, 64), (128, 64)])
def test_smc_shares_memory_among_the_runs_that_go_at_once(workers, particles, monkeypatch):
    monkeypatch.setattr(tempering, "host_memory", lambda: 16 * GIB)
    monkeypatch.setattr(runtime, "worker_count", lambda: workers)
    assert tempering._particle_count(2**17, 1, Request(10_000, 4, 0)) == particles
