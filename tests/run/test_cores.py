"""The default number of threads keeps to a container's CPU quota."""

import os

import pytest

from mcdsl._run.executors import cores
from mcdsl._run.executors.threads import Threads

V1, V2 = "cgroup cgroup rw,cpu,cpuacct", "cgroup2 cgroup2 rw"
PERIOD = {"cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("membership", "root", "system", "files", "expected"),
    [
        ("0::/", "/", V2, {"cpu.max": "200000 100000\n"}, 2),
        ("0::/", "/", V2, {"cpu.max": "max 100000\n"}, 64),
        ("0::/", "/", V2, {"cpu.max": "10000 100000\n"}, 1),
        ("0::/", "/", V2, {"cpu.max": "9900000 100000\n"}, 64),
        ("0::/", "/", V2, {"cpu.max": "\n"}, 64),
        ("0::/a/b", "/", V2, {"a/cpu.max": "250000 100000", "a/b/cpu.max": "max 100000"}, 3),
        ("3:cpu,cpuacct:/docker/1", "/docker/1", V1, {"cpu.cfs_quota_us": "400000", **PERIOD}, 4),
        ("3:cpu,cpuacct:/", "/", V1, {"cpu.cfs_quota_us": "-1\n", **PERIOD}, 64),
        ("3:cpuset:/", "/", V1, {}, 64),
    ],
)
def test_the_quota_is_read(membership, root, system, files, expected, tmp_path, monkeypatch):
    mounts = (
        f"1 0 8:1 / / rw - ext4 /dev/sda rw\n2 1 0:2 {root} {tmp_path} rw shared:4 - {system}\n"
    )
    for name, text in {**files, "cgroup": membership, "mountinfo": mounts}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(cores, "_MEMBERSHIPS", tmp_path / "cgroup")
    monkeypatch.setattr(cores, "_MOUNTS", tmp_path / "mountinfo")
    monkeypatch.setattr(cores, "_quota", cores._quota.__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    assert Threads().width == expected
    assert Threads(5).width == 5
