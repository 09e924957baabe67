# SPDX-License-Identifier: GPL-2.0-or-later
"""Cgroups of a test's own, on cgroup v1 or v2."""

import contextlib
import functools
import os
from pathlib import Path
from typing import Iterator, Optional

from .base import wait_for
from .harness import Harness

ROOT = Path("/sys/fs/cgroup")


class Cgroup:
    """Make it before the processes that join it, so that they end first."""

    # Its name on v1, and on v2.
    controller: tuple[str, str]

    def __init__(self, harness: Harness, name: str, parent: Optional["Cgroup"] = None) -> None:
        old, new = self.controller
        self.is_v1 = (ROOT / old / "tasks").exists()
        home = parent.path if parent else self._home()
        for level in [] if self.is_v1 else [*reversed(home.parents), home][len(ROOT.parents):]:
            control = level / "cgroup.subtree_control"
            if new not in control.read_text().split():
                control.write_text(f"+{new}")
                harness.on_close(functools.partial(control.write_text, f"-{new}"))
        self.path: Path = home / f"vmtier-{os.getpid()}-{name}"
        self.path.mkdir()
        harness.on_close(self._remove)

    def _home(self) -> Path:
        """v2 has no controllers below a cgroup that holds processes, as ours does."""
        return self._of_process(os.getpid()) if self.is_v1 else ROOT

    def _of_process(self, pid: int) -> Path:
        kind = self.controller[0] if self.is_v1 else ""
        text = Path(f"/proc/{pid}/cgroup").read_text()
        lines = [line.split(":", 2) for line in text.splitlines()]
        return next(ROOT / kind / path.lstrip("/") for _, kinds, path in lines
                    if kind in kinds.split(","))

    def _remove(self) -> None:
        wait_for(lambda: not (self.path / "cgroup.procs").read_text(), f"{self.path} to be empty")
        self.path.rmdir()

    def add(self, pid: int) -> None:
        (self.path / "cgroup.procs").write_text(str(pid))

    def launcher(self) -> list[str]:
        """The words that start a command in it."""
        return ["sh", "-c", 'echo $$ >"$0" && exec "$@"', str(self.path / "cgroup.procs")]

    @contextlib.contextmanager
    def hosting(self, pid: int) -> Iterator[None]:
        """For a process whose children are to be born in it."""
        home = self._of_process(pid)
        self.add(pid)
        try:
            yield
        finally:
            (home / "cgroup.procs").write_text(str(pid))


class DiskCgroup(Cgroup):
    controller = ("blkio", "io")

    def limit(self, directory: Path, iops: int, bytes_per_second: int = 1 << 40) -> None:
        """So many reads a second, and as many writes, on the disk that holds the directory."""
        device = directory.stat().st_dev
        disk = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}").resolve()
        if not disk.exists():
            raise RuntimeError(f"{directory} is not on one block device, so it cannot be slowed")
        number = ((disk.parent if (disk / "partition").exists() else disk) / "dev").read_text()
        if not self.is_v1:
            (self.path / "io.max").write_text(f"{number.strip()} riops={iops} wiops={iops} "
                                              f"rbps={bytes_per_second} wbps={bytes_per_second}")
            return
        for kind in "read", "write":
            for unit, rate in ("iops", iops), ("bps", bytes_per_second):
                throttle = self.path / f"blkio.throttle.{kind}_{unit}_device"
                throttle.write_text(f"{number.strip()} {rate}")


class CpusetCgroup(Cgroup):
    controller = ("cpuset", "cpuset")

    def bind(self, node: int) -> None:
        (self.path / "cpuset.cpus").write_text(",".join(map(str, os.sched_getaffinity(0))))
        (self.path / "cpuset.mems").write_text(str(node))


class MemoryCgroup(Cgroup):
    controller = ("memory", "memory")

    def limit(self, size_bytes: int) -> None:
        name = "memory.limit_in_bytes" if self.is_v1 else "memory.max"
        (self.path / name).write_text(str(size_bytes))

    def used_bytes(self) -> int:
        """With its children. v1 leaves zswap's pool out."""
        name = "memory.usage_in_bytes" if self.is_v1 else "memory.current"
        return int((self.path / name).read_text())

    def stat(self, key: str) -> int:
        """With its children."""
        lines = (self.path / "memory.stat").read_text().splitlines()
        return int(dict(line.split() for line in lines)[f"total_{key}" if self.is_v1 else key])

    def oom_kills(self) -> int:
        events = self.path / ("memory.oom_control" if self.is_v1 else "memory.events")
        return int(dict(line.split() for line in events.read_text().splitlines())["oom_kill"])

    def drop_file_cache(self) -> None:
        """Swaps nothing."""
        no_swap = self.path / ("memory.swappiness" if self.is_v1 else "memory.swap.max")
        before = no_swap.read_text()
        no_swap.write_text("0")
        # v2 reports that it has found less than was asked for.
        with contextlib.suppress(BlockingIOError):
            name = "memory.force_empty" if self.is_v1 else "memory.reclaim"
            (self.path / name).write_text(str(self.used_bytes()))
        no_swap.write_text(before)

    def spare_from_oom_killer(self, pid: int) -> None:
        """At the limit, allocations for the process then fail or wait."""
        if self.is_v1:
            (self.path / "memory.oom_control").write_text("1")
        else:
            Path(f"/proc/{pid}/oom_score_adj").write_text("-1000")
