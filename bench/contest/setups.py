# SPDX-License-Identifier: GPL-2.0-or-later
"""The ways to fit LC and BE guests into the same RAM: vmtier's engines, and their peers.

That RAM holds the guests' processes, the pools and the daemon. cgroup v1 neither charges zswap's
pool nor controls it, so there tend() does by hand what v2 does by itself.
"""

import contextlib
import errno
import math
import os
import signal
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Optional

from bench.lib.probe import cpu_seconds, disk_bytes
from bench.lib.swap import HUGE_PAGES, ZSWAP, kernel_swap, setting, vmstat, zswap_bytes
from tests.lib import MIB, PAGE, Daemon, Domain, Harness, Libvirtd
from tests.lib.cgroup import DiskCgroup, MemoryCgroup

NO_LIMIT = 1 << 60
ADJUST_SECONDS = 2
# A SATA SSD, with few requests in flight.
DISK_IOPS, DISK_BYTES_PER_SECOND = 20000, 500_000_000
# The defaults, which are shares of a host's RAM. Here that is the RAM of the case.
ZSWAP_POOL_SHARE = 0.2
VMTIER_POOL_SHARE = 0.45
PAGE_CLUSTER = Path("/proc/sys/vm/page-cluster")


class GuestEnded(Exception):
    """The kernel's OOM killer does that now and then, although there is swap left."""


def squeeze(cgroup: MemoryCgroup, size_bytes: int) -> None:
    """v1 refuses a limit that it could not reclaim down to. The next try gets further."""
    # This refreshes the counts that reclaim goes by. With stale ones, Linux 6.18 has let a cgroup's
    # inactive list run empty, and killed the guest although there was swap left.
    cgroup.stat("pgfault")
    try:
        cgroup.limit(size_bytes)
    except OSError as error:
        if error.errno != errno.EBUSY:
            raise


def cap_zswap(size_bytes: float) -> None:
    """The cap is in whole percent of the machine's RAM, so it is rounded up."""
    share = size_bytes / (os.sysconf("SC_PHYS_PAGES") * PAGE)
    (ZSWAP / "max_pool_percent").write_text(str(math.ceil(100 * share)))


class Free:
    """No limit, and huge pages. The others build on it."""

    has_limit = False
    shared_ram = False
    # On top of a case's RAM. Such a set-up explains a loss, and is no contestant.
    extra_bytes = 0

    def __init__(self, harness: Harness, guest_bytes: int) -> None:
        """Before the guests start, which will take so much in all."""
        self.harness = harness
        self.swap_mib = 2 * guest_bytes // MIB
        # The limit now, which comes down to the final one.
        self.ram_bytes = self.final_bytes = NO_LIMIT
        self.daemon: Optional[Daemon] = None
        self.huge = True
        self.prepare()
        self.disk = DiskCgroup(harness, "disk")
        if self.disk.is_v1:
            # This program writes pages out too, when it lowers a limit.
            self.keep(self.disk.hosting(os.getpid()))
        self.all = MemoryCgroup(harness, "all", None if self.disk.is_v1 else self.disk)
        self.lc = MemoryCgroup(harness, "lc", self.all)
        self.be = MemoryCgroup(harness, "be", self.all)
        self._guests: dict[str, MemoryCgroup] = {}

    def prepare(self) -> None:
        """Sets the host up."""

    def start(self, libvirtd: Optional[Libvirtd] = None) -> None:
        """Just before the guests do."""

    def tag(self, vm_class: str) -> Optional[dict[str, str]]:
        """For a domain's definition."""
        return None

    def adopt(self, domain: Domain, vm_class: str) -> None:
        """For one that runs without a tag."""

    def wait_managed(self, domain: Domain) -> None:
        """By the engine that is being measured."""

    def aim_at(self, ram_bytes: int) -> None:
        self.final_bytes = ram_bytes

    def tend(self) -> None:
        """Ten times a second."""

    def keep(self, context: contextlib.AbstractContextManager[None]) -> None:
        stack = contextlib.ExitStack()
        stack.enter_context(context)
        self.harness.on_close(stack.close)

    def throttle(self, is_on: bool) -> None:
        factor = 1 if is_on else 1000
        self.disk.limit(self.harness.directory, factor * DISK_IOPS, factor * DISK_BYTES_PER_SECOND)

    def new_name(self, stem: str) -> str:
        """For a guest. A case that is measured again starts its newcomer anew."""
        return f"{stem}{len(self._guests)}" if stem in self._guests else stem

    def new_cgroup(self, name: str, vm_class: str) -> MemoryCgroup:
        self._guests[name] = MemoryCgroup(self.harness, name,
                                          self.lc if vm_class == "lc" else self.be)
        return self._guests[name]

    def check_guests(self) -> None:
        for name, cgroup in self._guests.items():
            if cgroup.oom_kills():
                raise GuestEnded(f"the OOM killer has ended {name}")

    def uncharged_bytes(self) -> int:
        return zswap_bytes() if self.all.is_v1 else 0

    def used_bytes(self) -> int:
        return self.all.used_bytes() + self.uncharged_bytes()

    def counters(self) -> dict[str, float]:
        """In pages, read-ahead and prefetch included; but an LC swap-in is a fault."""
        read, written = disk_bytes(self.daemon.pid) if self.daemon else (0, 0)
        vms = [vm for vm in (self.daemon.status()["vms"] if self.daemon else [])
               if vm["engine"] == "pager"]
        lc_swap_ins = self.lc.stat("pgmajfault") + sum(
            vm["swap_ins_pool"] + vm["swap_ins_disk"] for vm in vms if vm["class"] == "lc")
        return {"disk_reads": vmstat("pswpin") + read / PAGE,
                "disk_writes": vmstat("pswpout") + written / PAGE,
                "pool_swap_ins": vmstat("zswpin") + sum(vm["swap_ins_pool"] for vm in vms),
                "lc_swap_ins": lc_swap_ins,
                "lc_faults": self.lc.stat("pgfault"),
                "daemon_cpu_percent": 100 * cpu_seconds(self.daemon.pid) if self.daemon else 0}


class Swap(Free):
    """One limit, huge pages and a swap file."""

    has_limit = True

    def prepare(self) -> None:
        self.keep(kernel_swap(self.harness.directory, self.swap_mib, zswap=False))

    def tend(self) -> None:
        squeeze(self.all, self.ram_bytes - self.uncharged_bytes())


class Default(Swap):
    """The same with zswap."""

    pool_share = ZSWAP_POOL_SHARE

    def prepare(self) -> None:
        self.keep(kernel_swap(self.harness.directory, self.swap_mib, zswap=True))
        self.keep(setting(ZSWAP / "max_pool_percent", "20"))

    def aim_at(self, ram_bytes: int) -> None:
        super().aim_at(ram_bytes)
        cap_zswap(self.pool_share * ram_bytes)


@dataclass(frozen=True)
class Tuning:
    # Of the RAM. The first includes the pool.
    lc_percent: int
    pool_percent: int
    # Readahead is 2 to this power.
    page_cluster: int
    huge: bool = False
    be_zswap: bool = False


class Tuned(Default):
    """LC is trimmed to its share from outside, and never reclaims in a fault. BE has the rest.

    What BE does not use of that goes to LC, but for a hundredth of the RAM to grow into.
    """

    def __init__(self, harness: Harness, guest_bytes: int, tuning: Tuning) -> None:
        self.tuning = tuning
        super().__init__(harness, guest_bytes)

    def prepare(self) -> None:
        super().prepare()
        self.pool_share = self.tuning.pool_percent / 100
        self.huge = self.tuning.huge
        self.keep(setting(PAGE_CLUSTER, str(self.tuning.page_cluster)))
        if not self.huge:
            self.keep(setting(HUGE_PAGES / "enabled", "never"))

    def start(self, libvirtd: Optional[Libvirtd] = None) -> None:
        if self.all.is_v1:
            # Where reclaim gives up, BE then waits until its limit rises. That is a tick at most.
            (self.be.path / "memory.oom_control").write_text("1")
        if self.tuning.be_zswap:
            return
        if self.all.is_v1:
            (ZSWAP / "enabled").write_text("N")
        else:
            (self.be.path / "memory.zswap.max").write_text("0")

    def _trim_lc(self, excess: int) -> None:
        if not self.all.is_v1:
            with contextlib.suppress(BlockingIOError):
                (self.lc.path / "memory.reclaim").write_text(str(excess))
            return
        # Where zswap is on for this moment only, BE must not reclaim in it.
        if not self.tuning.be_zswap:
            self.be.limit(self.be.used_bytes() + 16 * MIB)
        with setting(ZSWAP / "enabled", "Y"):
            used_bytes = self.lc.used_bytes()
            squeeze(self.lc, used_bytes - min(excess, 64 * MIB, used_bytes // 2))
            self.lc.limit(NO_LIMIT)

    def tend(self) -> None:
        def lc_bytes() -> int:
            return self.lc.used_bytes() + self.uncharged_bytes()

        allowed_bytes = max(self.ram_bytes * self.tuning.lc_percent // 100,
                            self.ram_bytes * 99 // 100 - self.be.used_bytes())
        if (excess := lc_bytes() - allowed_bytes) > MIB:
            self._trim_lc(excess)
        be_bytes = max(self.ram_bytes - lc_bytes(),
                       self.ram_bytes * (100 - self.tuning.lc_percent) // 200)
        squeeze(self.be, be_bytes)
        if self.all.is_v1:
            squeeze(self.be, be_bytes + PAGE)


class Pager(Free):
    """Its defaults, and two tags."""

    has_limit = True
    shared_ram = True
    engine = "pager"
    config = ""
    reserve_bytes = 0

    def start(self, libvirtd: Optional[Libvirtd] = None) -> None:
        own = MemoryCgroup(self.harness, "daemon", self.all)
        self.daemon = self.harness.daemon(NO_LIMIT >> 20, libvirtd=libvirtd, config=self.config,
                                          start=False)
        self.daemon.launcher = own.launcher()
        self.daemon.start()
        self._adjusted = 0.0

    def tag(self, vm_class: str) -> Optional[dict[str, str]]:
        return {"class": vm_class, "engine": self.engine}

    def adopt(self, domain: Domain, vm_class: str) -> None:
        domain.tag(self.tag(vm_class))
        self.wait_managed(domain)

    def wait_managed(self, domain: Domain) -> None:
        assert self.daemon
        assert self.daemon.wait_managed(domain.name)["engine"] == self.engine

    def aim_at(self, ram_bytes: int) -> None:
        assert self.daemon
        super().aim_at(ram_bytes)
        self.daemon.config_path.write_text(
            f"{self.config}\n[pool]\nlimit = {int(VMTIER_POOL_SHARE * ram_bytes)}\n")
        self.daemon.process.send_signal(signal.SIGHUP)

    def tend(self) -> None:
        """The budget is the RAM, less what the guests' processes and the daemon take besides."""
        assert self.daemon
        wait = ADJUST_SECONDS / (1 if self.ram_bytes == self.final_bytes else 4)
        if time.monotonic() > self._adjusted + wait:
            own_bytes = max(self.used_bytes() - self.daemon.status()["host"]["used_bytes"], 0)
            self.daemon.cli("budget", self.ram_bytes - own_bytes - self.reserve_bytes)
            self._adjusted = time.monotonic()


class Attached(Pager):
    """With so much room that the pager evicts nothing."""

    has_limit = False

    def tend(self) -> None:
        pass


class Kernel(Pager):
    """On a host as `vmtier setup` leaves it, where the kernel reclaims if the RAM runs out.

    One limit over all stands for the end of that RAM, as it does for `default`. The daemon must not
    keep a cgroup's reserve from it: a real host's reserve is no part of the budget either.
    """

    shared_ram = False
    engine = "kernel"
    config = "[policy]\nfollow-cgroups = false\n"
    # Joining a huge page takes this for a moment. It is more than the headroom of a small budget.
    reserve_bytes = 2 * MIB

    def prepare(self) -> None:
        self.keep(kernel_swap(self.harness.directory, self.swap_mib, zswap=True))
        self.keep(setting(ZSWAP / "max_pool_percent", "20"))
        self.keep(setting(PAGE_CLUSTER, "0"))
        self.keep(setting(HUGE_PAGES / "khugepaged/max_ptes_swap", "0"))
        self._limit_bytes = NO_LIMIT

    def aim_at(self, ram_bytes: int) -> None:
        super().aim_at(ram_bytes)
        cap_zswap(ZSWAP_POOL_SHARE * ram_bytes)

    def tend(self) -> None:
        used_bytes = self.used_bytes()
        # File cache would count against the budget, and a host of this size would have dropped it.
        if not self.all.is_v1 and used_bytes > 0.95 * self.ram_bytes:
            unmapped_bytes = self.all.stat("file") - self.all.stat("file_mapped")
            if unmapped_bytes > 2 * MIB:
                with contextlib.suppress(OSError):
                    (self.all.path / "memory.reclaim").write_text(f"{unmapped_bytes} swappiness=0")
        # The cut to a case's RAM is the daemon's work.
        if not self.all.is_v1 and used_bytes <= self.final_bytes != self._limit_bytes:
            self._limit_bytes = self.final_bytes
            self.all.limit(self._limit_bytes)
        super().tend()
