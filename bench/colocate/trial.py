# SPDX-License-Identifier: GPL-2.0-or-later
"""One run of one set-up: restore the guests, let it settle, then measure."""

import contextlib
import statistics
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Iterator

from bench.colocate.guests import GUEST_MIB, Pair
from bench.colocate.setups import Free
from bench.lib.probe import cpu_seconds, disk_bytes
from bench.lib.swap import vmstat
from tests.lib import MIB, PAGE, Domain, Harness
from tests.lib.cgroup import MemoryCgroup
from tests.lib.host_memory import HostMemory

TEND_SECONDS = 0.1
# Of the time to settle, in which the RAM comes down. Guests that have just been restored have no
# history, so all at once it would make every set-up evict blindly.
SQUEEZE_SHARE = 0.3


class GuestEnded(Exception):
    """The kernel's OOM killer does that now and then, although there is swap left."""


@dataclass(frozen=True)
class Load:
    requests: bytes
    settle_seconds: float
    # The requests of that time, which are not measured.
    settle_count: int


@dataclass(frozen=True)
class Result:
    # In ascending order.
    latencies_ms: list[float]
    be_medges_per_s: float
    # Pages a second, read-ahead and prefetch included.
    disk_reads: float
    disk_writes: float
    # From vmtier's pool or from zswap, a second.
    pool_swap_ins: float
    daemon_cpu_percent: float
    mean_ram_mib: float
    peak_ram_mib: float
    # Of vmtier's pages that went to disk, over the whole run.
    lc_disk_share: float

    def percentile(self, share: float) -> float:
        return self.latencies_ms[int(share * (len(self.latencies_ms) - 1))]


@contextlib.contextmanager
def visiting(pid: int, cgroup: MemoryCgroup) -> Iterator[None]:
    """For a process whose children are to be born in the cgroup."""
    lines = [line.split(":", 2) for line in Path(f"/proc/{pid}/cgroup").read_text().splitlines()]
    home = next(f"/sys/fs/cgroup/{kinds}{path}" for _, kinds, path in lines
                if kinds == ("memory" if cgroup.is_v1 else ""))
    cgroup.add(pid)
    try:
        yield
    finally:
        Path(home, "cgroup.procs").write_text(str(pid))


def restore(harness: Harness, domain: Domain, cgroup: MemoryCgroup) -> None:
    with visiting(domain.libvirtd.process.pid, cgroup):
        domain.restore()
    harness.on_close(lambda: domain.libvirtd.virsh("destroy", domain.name, check=False))
    domain.wait_ready()
    # The saved state and the boot files are charged to the guest if they were not cached before.
    cgroup.drop_file_cache()


def footprint(pair: Pair, requests: bytes) -> tuple[int, int]:
    """The guest RAM that is not zeros, and what the two QEMUs take besides, under load."""
    with Harness() as harness:
        setup = Free(harness, pair, 0)
        restore(harness, pair.lc, setup.lc)
        restore(harness, pair.be, setup.be)
        pair.open_port()
        pair.finish(pair.drive(requests))
        guests = [HostMemory(domain) for domain in (pair.lc, pair.be)]
        qemu_bytes = setup.used_bytes() - sum(guest.guest_bytes() for guest in guests)
        return sum(guest.data_bytes(GUEST_MIB * MIB) for guest in guests), qemu_bytes


def counters(setup: Free) -> tuple[float, float, float, float, float]:
    """Pages read and written, swap-ins from a pool, the daemon's CPU time, and the time."""
    read, written = disk_bytes(setup.daemon.pid) if setup.daemon else (0, 0)
    vms = setup.daemon.status()["vms"] if setup.daemon else []
    return (vmstat("pswpin") + read / PAGE, vmstat("pswpout") + written / PAGE,
            vmstat("zswpin") + sum(vm["swap_ins_pool"] for vm in vms if vm["engine"] == "pager"),
            cpu_seconds(setup.daemon.pid) if setup.daemon else 0, time.monotonic())


def lc_disk_share(setup: Free) -> float:
    """A page that went to disk is still there, or has been swapped in."""
    if not setup.daemon:
        return 0
    pages = {vm["class"]: vm["disk_bytes"] // PAGE + vm["swap_ins_disk"]
             for vm in setup.daemon.status()["vms"]}
    return float(pages["lc"] / max(sum(pages.values()), 1))


def check_guests(setup: Free) -> None:
    for cgroup in setup.lc, setup.be:
        if cgroup.oom_kills() or not (cgroup.path / "cgroup.procs").read_text():
            raise GuestEnded(f"the guest in {cgroup.path} has ended; see dmesg for an OOM kill")


def tend(setup: Free) -> None:
    check_guests(setup)
    setup.tend()
    time.sleep(TEND_SECONDS)


def run_trial(kind: type[Free], pair: Pair, ram_bytes: int, load: Load) -> Result:
    with Harness() as harness:
        setup = kind(harness, pair, ram_bytes)
        restore(harness, pair.lc, setup.lc)
        restore(harness, pair.be, setup.be)
        pair.open_port()
        setup.start()
        driver = pair.drive(load.requests)
        harness.on_close(driver.kill)

        start, excess = time.monotonic(), max(setup.used_bytes() - ram_bytes, 0)
        while (settled := (time.monotonic() - start) / load.settle_seconds) < 1:
            setup.ram_bytes = ram_bytes + int(excess * max(1 - settled / SQUEEZE_SHARE, 0))
            tend(setup)

        first_edges, first_time = pair.batch_progress()
        before = counters(setup)
        sizes = [setup.used_bytes() / MIB]
        while driver.poll() is None:
            tend(setup)
            sizes.append(setup.used_bytes() / MIB)
        check_guests(setup)
        reads, writes, pooled, cpu, seconds = (
            now - then for now, then in zip(counters(setup), before))
        edges, last_time = pair.batch_progress()
        return Result(sorted(pair.finish(driver)[load.settle_count:]),
                      (edges - first_edges) / 1e6 / (last_time - first_time), reads / seconds,
                      writes / seconds, pooled / seconds, 100 * cpu / seconds,
                      statistics.mean(sizes), max(sizes), lc_disk_share(setup))
