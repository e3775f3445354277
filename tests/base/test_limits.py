import math
import os
import sys

import pytest

from fjlt.base import cgroups, memory, runtime

GB = 10**9


def machine(folder, groups, mounts, files):
    """A folder like /proc/self, whose control groups are mounted beside it."""
    (folder / "cgroup").write_text(groups)
    lines = [f"30 23 0:29 {root} {folder}/{at} rw shared:4 - {kind}\n" for root, at, kind in mounts]
    (folder / "mountinfo").write_text("".join(["22 1 8:1 / / rw - ext4 /dev/sda1 rw\n", *lines]))
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"{text}\n")
    return str(folder)


VERSION_2 = [("/", "fs", "cgroup2 cgroup2 rw")]
LAYOUTS = {
    "a batch job under its user's slice": (
        "0::/user/job/step\n",
        VERSION_2,
        {
            "fs/user/cpu.max": "150000 100000",
            "fs/user/memory.max": 8 * GB,
            "fs/user/job/memory.max": 2 * GB,
            "fs/user/job/step/cpu.max": "max 100000",
            "fs/user/job/step/memory.max": "max",
            "fs/other/memory.max": GB,
        },
    ),
    "a container": ("0::/\n", VERSION_2, {"fs/cpu.max": "75000 50000", "fs/memory.high": 2 * GB}),
    "version 1, with the container's group as the root of the mount": (
        "5:cpuset:/\n4:memory:/docker/1/inner\n3:cpu,cpuacct:/docker/1\n0::/\n",
        [
            ("/", "set", "cgroup cgroup rw,cpuset"),
            ("/docker/1", "c", "cgroup cgroup rw,cpu,cpuacct"),
            ("/docker/1", "m", "cgroup cgroup rw,memory"),
        ],
        {
            "c/cpu.cfs_quota_us": 150000,
            "c/cpu.cfs_period_us": 100000,
            "m/memory.limit_in_bytes": 9223372036854771712,
            "m/inner/memory.limit_in_bytes": 2 * GB,
        },
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_tightest_group_counts(layout, tmp_path):
    proc = machine(tmp_path, *LAYOUTS[layout])
    assert (cgroups.cpu_limit(proc), cgroups.memory_limit(proc)) == (1.5, 2 * GB)


def test_no_groups_or_no_quota_is_no_limit(tmp_path):
    assert cgroups.cpu_limit(str(tmp_path)) == cgroups.memory_limit(str(tmp_path)) == math.inf
    files = {"c/cpu.cfs_quota_us": -1, "c/cpu.cfs_period_us": 100000}
    proc = machine(tmp_path, "1:cpu:/\n", [("/", "c", "cgroup cgroup rw,cpu")], files)
    assert cgroups.cpu_limit(proc) == math.inf


@pytest.mark.parametrize(("quota", "threads"), [(0.2, 1), (1, 1), (2.5, 3), (math.inf, 64)])
def test_a_quota_limits_the_default_threads(quota, threads, monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(cgroups, "cpu_limit", lambda: quota)
    monkeypatch.setattr(runtime, "_cpu_quota", runtime._cpu_quota.__wrapped__)
    assert (runtime.thread_count(), runtime.thread_count(8)) == (threads, 8)


def test_a_group_limits_the_memory(monkeypatch):
    monkeypatch.setattr(cgroups, "memory_limit", lambda: GB)
    with pytest.raises(ValueError, match=r"it needs 0.9 GB .* spare 0.8 GB: ask for less"):
        memory.require_memory(0.9 * GB, "it", "ask for less")


@pytest.mark.process
@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce this limit")
def test_ulimit_refuses_a_matrix_before_it_is_tried(python):
    said = python("""
        import resource, fjlt
        mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (mapped + 10**9, resource.RLIM_INFINITY))
        try:
            fjlt.plan(100_000, 2000).to_dense()
        except ValueError as error:
            print(error)
    """)
    assert "GB of memory, and this machine can spare" in said
