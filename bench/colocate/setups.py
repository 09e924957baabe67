# SPDX-License-Identifier: GPL-2.0-or-later
"""The ways to fit the two guests into the same RAM.

That RAM holds both QEMUs, the pools and the daemon. cgroup v1 neither charges zswap's pool nor
controls it, so there tend() does by hand what v2 does by itself.
"""

import contextlib
import errno
import time
from pathlib import Path
from typing import Optional

from bench.colocate.guests import Pair
from bench.lib.swap import ZSWAP, kernel_swap, setting, zswap_bytes
from tests.lib import MIB, Daemon, Harness
from tests.lib.cgroup import MemoryCgroup

SWAP_MIB = 1024
# Of the RAM, for zswap and for vmtier alike.
POOL_SHARE = 0.3
# Of its memory, what `tuned` leaves the LC guest uncompressed.
TUNED_LC_SHARE = 0.4
NO_LIMIT = 1 << 60
HUGE_PAGES = Path("/sys/kernel/mm/transparent_hugepage/enabled")


def squeeze(cgroup: MemoryCgroup, size_bytes: int) -> None:
    """v1 refuses a limit that it could not reclaim down to. The next try gets further."""
    if size_bytes <= 0:
        raise SystemExit(f"no RAM is left for {cgroup.path.name}; give the set-up more time with "
                         "--settle, or more RAM with a lower --overcommit")
    # This refreshes the counts that reclaim goes by. With stale ones, Linux 6.18 has let a cgroup's
    # inactive list run empty, and killed the guest although there was swap left.
    (cgroup.path / "memory.stat").read_bytes()
    try:
        cgroup.limit(size_bytes)
    except OSError as error:
        if error.errno != errno.EBUSY:
            raise


class Free:
    """No limit. The others build on it."""

    shared_ram = False

    def __init__(self, harness: Harness, pair: Pair, ram_bytes: int) -> None:
        """Before the guests start."""
        self.harness = harness
        self.pair = pair
        self.final_bytes = ram_bytes
        self.pool_bytes = int(POOL_SHARE * ram_bytes)
        # The limit now, which comes down to the final one.
        self.ram_bytes = NO_LIMIT
        self.daemon: Optional[Daemon] = None
        self.prepare()
        self.all = MemoryCgroup(harness, "all")
        self.lc = MemoryCgroup(harness, "lc", self.all)
        self.be = MemoryCgroup(harness, "be", self.all)

    def keep(self, context: contextlib.AbstractContextManager[None]) -> None:
        stack = contextlib.ExitStack()
        stack.enter_context(context)
        self.harness.on_close(stack.close)

    def uncharged_bytes(self) -> int:
        return zswap_bytes() if self.all.is_v1 else 0

    def used_bytes(self) -> int:
        return self.all.used_bytes() + self.uncharged_bytes()

    def prepare(self) -> None:
        """Sets the host up."""

    def start(self) -> None:
        """Once the guests run."""

    def tend(self) -> None:
        """Ten times a second from then on."""


class Swap(Free):
    def prepare(self) -> None:
        self.keep(kernel_swap(self.harness.directory, SWAP_MIB, zswap=False))

    def tend(self) -> None:
        squeeze(self.all, self.ram_bytes - self.uncharged_bytes())


class Tuned(Swap):
    """The LC guest never reclaims in a fault: its cold pages are compressed ahead of need.

    The BE guest gets the rest of the RAM, and swaps to disk. Huge pages are off, since they hide
    which pages are cold.
    """

    TRIM_SECONDS = 1

    def prepare(self) -> None:
        super().prepare()
        if HUGE_PAGES.exists():
            self.keep(setting(HUGE_PAGES, "never"))

    def start(self) -> None:
        self._lc_bytes = int(self.lc.used_bytes() * TUNED_LC_SHARE)
        self._trimmed = 0.0
        if self.all.is_v1:
            # Stale counts can still bring the OOM killer. The guest then waits for tend() instead.
            self.be.spare_from_oom_killer(self.pair.be.pid)
        else:
            (ZSWAP / "enabled").write_text("Y")
            (self.lc.path / "memory.low").write_text("max")
            (self.lc.path / "memory.zswap.writeback").write_text("0")
            (self.be.path / "memory.zswap.max").write_text("0")

    def _trim_lc(self) -> None:
        pooled = zswap_bytes()
        resident = self.lc.used_bytes() + self.uncharged_bytes() - pooled
        # No page takes more than its size in the pool.
        excess = min(resident - self._lc_bytes, self.pool_bytes - pooled)
        if excess < MIB:
            return
        if not self.all.is_v1:
            with contextlib.suppress(BlockingIOError):
                (self.lc.path / "memory.reclaim").write_text(str(excess))
            return
        # zswap is on for this moment only, in which the BE guest must not reclaim.
        self.be.limit(NO_LIMIT)
        with setting(ZSWAP / "enabled", "Y"):
            squeeze(self.lc, resident - excess)
            self.lc.limit(NO_LIMIT)

    def tend(self) -> None:
        if time.monotonic() > self._trimmed + self.TRIM_SECONDS:
            self._trim_lc()
            self._trimmed = time.monotonic()
        if self.all.is_v1 and "under_oom 1" in (self.be.path / "memory.oom_control").read_text():
            self.be.limit(self.be.used_bytes() + MIB)
        squeeze(self.be, self.ram_bytes - self.lc.used_bytes() - self.uncharged_bytes())


class Pager(Free):
    """The budget is the RAM less what QEMU and the daemon take for themselves."""

    shared_ram = True
    engine = "pager"
    ADJUST_SECONDS = 2

    def start(self) -> None:
        own = MemoryCgroup(self.harness, "daemon", self.all)
        self.daemon = self.harness.daemon(
            NO_LIMIT >> 20, libvirtd=self.pair.lc.libvirtd,
            config=f"[pool]\nlimit = {self.pool_bytes}\n", start=False)
        self.daemon.launcher = ["sh", "-c", f'echo $$ >{own.path}/cgroup.procs && exec "$@"', "sh"]
        self.daemon.start()
        for vm_class, domain in ("lc", self.pair.lc), ("be", self.pair.be):
            domain.tag({"class": vm_class, "engine": self.engine})
            assert self.daemon.wait_managed(domain.name)["engine"] == self.engine
        self._adjusted = 0.0

    def tend(self) -> None:
        assert self.daemon
        wait = self.ADJUST_SECONDS / (1 if self.ram_bytes == self.final_bytes else 4)
        if time.monotonic() > self._adjusted + wait:
            self.daemon.cli("budget", self.budget(self.daemon.status()["host"]["used_bytes"]))
            self._adjusted = time.monotonic()

    def budget(self, counted_bytes: int) -> int:
        return self.ram_bytes - max(self.used_bytes() - counted_bytes, 0)


class Attached(Pager):
    """With so much room that the pager neither samples nor evicts."""

    def budget(self, counted_bytes: int) -> int:
        return 4 * counted_bytes


class Kernel(Pager):
    shared_ram = False
    engine = "kernel"

    def prepare(self) -> None:
        self.keep(kernel_swap(self.harness.directory, SWAP_MIB, zswap=True))


SETUPS: dict[str, type[Free]] = {
    "free": Free, "swap": Swap, "tuned": Tuned, "pager": Pager, "kernel": Kernel,
    "attached": Attached}
