"""The limits that Linux control groups put on this process. Elsewhere there are none."""

import math
import os
from collections.abc import Iterator


def cpu_limit(proc: str = "/proc/self") -> float:
    """The smallest CPU quota of the process's group and of those above it, in cores."""
    least = math.inf
    for folder in _folders("cpu", proc):
        numbers = _words(folder, "cpu.max")
        numbers = numbers or _words(folder, "cpu.cfs_quota_us") + _words(folder, "cpu.cfs_period_us")
        if len(numbers) == 2 and all(number.isdecimal() and int(number) for number in numbers):
            least = min(least, int(numbers[0]) / int(numbers[1]))
    return least


def memory_limit(proc: str = "/proc/self") -> float:
    """The smallest memory limit of the process's group and of those above it, in bytes."""
    files = ("memory.max", "memory.high", "memory.limit_in_bytes")
    words = (word for folder in _folders("memory", proc) for file in files for word in _words(folder, file))
    return min((int(word) for word in words if word.isdecimal()), default=math.inf)


def _folders(controller: str, proc: str) -> Iterator[str]:
    """The visible groups that hold the process, in version 1's tree for `controller` and in version 2's."""
    groups = {}
    for line in _text(proc, "cgroup").splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = path
    for line in _text(proc, "mountinfo").splitlines():
        if " - cgroup" not in line:
            continue
        mount, _, source = line.partition(" - ")
        kind, *_, options = source.split()
        if kind not in groups or (kind == "cgroup" and controller not in options.split(",")):
            continue
        root, folder = (field.replace("\\040", " ") for field in mount.split()[3:5])
        yield folder
        # A container sees its own group as the root of the mount.
        path, root = groups[kind] + "/", root.rstrip("/") + "/"
        if path.startswith(root) and "/../" not in path:
            for part in filter(None, path.removeprefix(root).split("/")):
                folder = os.path.join(folder, part)
                yield folder


def _words(folder: str, name: str) -> list[str]:
    return _text(folder, name).split()


def _text(folder: str, name: str) -> str:
    try:
        with open(os.path.join(folder, name), "rb") as file:
            return os.fsdecode(file.read())
    except OSError:
        return ""
