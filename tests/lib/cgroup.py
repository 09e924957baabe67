# SPDX-License-Identifier: GPL-2.0-or-later
"""A memory cgroup of a test's own, on cgroup v1 or v2."""

import os
from pathlib import Path
from typing import Optional

from .base import wait_for
from .harness import Harness

ROOT = Path("/sys/fs/cgroup")


class MemoryCgroup:
    """Make it before the processes that join it, so that they end first."""

    def __init__(self, harness: Harness, name: str,
                 parent: Optional["MemoryCgroup"] = None) -> None:
        self.is_v1 = (ROOT / "memory/memory.limit_in_bytes").exists()
        home = parent.path if parent else self._home()
        if not self.is_v1 and "memory" not in (home / "cgroup.subtree_control").read_text():
            (home / "cgroup.subtree_control").write_text("+memory")
            harness.on_close(lambda: (home / "cgroup.subtree_control").write_text("-memory"))
        self.path: Path = home / f"vmtier-{os.getpid()}-{name}"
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

    def used_bytes(self) -> int:
        """With its children. v1 leaves zswap's pool out."""
        name = "memory.usage_in_bytes" if self.is_v1 else "memory.current"
        return int((self.path / name).read_text())

    def spare_from_oom_killer(self, pid: int) -> None:
        """At the limit, allocations for the process then fail or wait."""
        if self.is_v1:
            (self.path / "memory.oom_control").write_text("1")
        else:
            Path(f"/proc/{pid}/oom_score_adj").write_text("-1000")
