# SPDX-License-Identifier: GPL-2.0-or-later
"""A daemon with crash points, and busy VMs that take it through every step that it has."""

import os
import re
from pathlib import Path

from .base import BUILD, ROOT, wait_for
from .harness import Harness
from .native import NativeVm

# Everything is small and ages at once, so that pages keep moving between all places.
CONFIG = """
[pool]
limit = {pool_mib}MiB
recompress-after = 100ms
recompress-budget = 100%
[tiers]
cool-after = 100ms
[tier small]
path = {small}
size = 12MiB
[tier large]
path = {large}
size = 64MiB
"""
CRASH_DAEMON = Path(os.environ.get("VMTIER_CRASH_DAEMON", BUILD / "tests/client/vmtierd-crash"))


def crash_points() -> list[str]:
    """Read from the sources, so that a new one cannot go untested."""
    return sorted({name for path in (ROOT / "hostd").rglob("*.c")
                   for name in re.findall(r'crash_point\("([^"]+)"\)', path.read_text())})


class CrashScene:
    def __init__(self, harness: Harness, pool_mib: int = 6, more_config: str = "") -> None:
        self.harness = harness
        self.small_tier = harness.new_directory("small")
        config = CONFIG.format(pool_mib=pool_mib, small=self.small_tier,
                               large=harness.new_directory("large"))
        self.daemon = harness.daemon("32MiB", binary=CRASH_DAEMON, tiers=[],
                                     config=config + more_config)
        self.vms = [NativeVm(harness, self.daemon, name, name, 64) for name in ("lc", "be")]
        for vm in self.vms:
            for kind, mib in ("text", 16), ("random", 2), ("zero", 2):
                vm.fill(mib, kind)

    def ask(self, *words: object) -> bool:
        """A command that the daemon may die under."""
        return self.daemon.cli(*map(str, words), check=False).returncode == 0

    def wait_managed(self, name: str) -> None:
        def managed_or_dead() -> bool:
            status = self.daemon.cli("status", name, "--json", check=False).stdout
            return '"managed"' in status or not self.daemon.running

        wait_for(managed_or_dead, f"{name} to be managed")

    def evict(self) -> None:
        for vm in self.vms:
            self.ask("reclaim", vm.name, "all")

    def release(self, name: str) -> None:
        self.ask("release", name)
        self.ask("set", name, "--class", name)

    def visit(self) -> None:
        """A VM comes, is evicted and ends."""
        visitor = NativeVm(self.harness, self.daemon, "visitor", "lc", 16, attach=False)
        visitor.fill(8)
        visitor.fill(2, "random")
        visitor.ask("attach")
        self.wait_managed("visitor")
        self.ask("reclaim", "visitor", "all")
        visitor.kill()

    def drain(self) -> None:
        self.ask("tier", "drain", self.small_tier)
        self.evict()
        self.ask("tier", "add", self.small_tier, "--size", "12MiB")
