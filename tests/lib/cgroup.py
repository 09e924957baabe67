# SPDX-License-Identifier: GPL-2.0-or-later
"""A memory cgroup of a test's own, on cgroup v1 or v2."""

import os
from pathlib import Path

from .base import wait_for
from .harness import Harness

ROOT = Path("/sys/fs/cgroup")


class MemoryCgroup:
    """Make it before the processes that join it, so that they end first."""

    def __init__(self, harness: Harness, name: str) -> None:
        self.is_v1 = (ROOT / "memory/memory.limit_in_bytes").exists()
        self.path = self._home() / f"vmtier-{os.getpid()}-{name}"
        self.path.mkdir()
        harness.on_close(self._remove)

    def _home(self) -> Path:
        """v2 has no controllers below a cgroup that holds processes, as ours does."""
        if not self.is_v1:
            return ROOT
        own = next(line.split(":")[2] for line in Path("/proc/self/cgroup").read_text().split()
                   if "memory" in line.split(":")[1].split(","))
        return ROOT / "memory" / own.lstrip("/")

    def _remove(self) -> None:
        wait_for(lambda: not (self.path / "cgroup.procs").read_text(), f"{self.path} to be empty")
        self.path.rmdir()

    def add(self, pid: int) -> None:
        (self.path / "cgroup.procs").write_text(str(pid))

    def limit(self, size_bytes: int) -> None:
        name = "memory.limit_in_bytes" if self.is_v1 else "memory.max"
        (self.path / name).write_text(str(size_bytes))

    def spare_from_oom_killer(self, pid: int) -> None:
        """At the limit, allocations for the process then fail or wait."""
        if self.is_v1:
            (self.path / "memory.oom_control").write_text("1")
        else:
            Path(f"/proc/{pid}/oom_score_adj").write_text("-1000")
