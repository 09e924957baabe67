# SPDX-License-Identifier: GPL-2.0-or-later
"""A restored pair of guests, with the driver sending to it one short schedule after another."""

import math
import subprocess
from collections import Counter
from typing import Callable, Iterator

from bench.colocate.guests import Pair
from bench.contest.setups import Free
from bench.contest.trial import STEPS_PER_DOUBLING, Guests
from tests.lib import MIB, PAGE, Domain, Harness
from tests.lib.host_memory import HostMemory

# What the LC and the BE guest have that is not zeros, and what their QEMUs take besides.
Footprint = tuple[int, int, int]


def restore(setup: Free, pair: Pair) -> None:
    def destroyer(domain: Domain) -> Callable[[], object]:
        return lambda: domain.libvirtd.virsh("destroy", domain.name, check=False)

    for vm_class, domain in ("lc", pair.lc), ("be", pair.be):
        cgroup, pid = setup.new_cgroup(domain.name, vm_class), domain.libvirtd.process.pid
        with (setup.disk if cgroup.is_v1 else cgroup).hosting(pid), cgroup.hosting(pid):
            domain.restore()
        setup.harness.on_close(destroyer(domain))
        domain.wait_ready()
        # The saved state and the boot files are charged to the guest if they were not cached.
        cgroup.drop_file_cache()
        setup.adopt(domain, vm_class)
    pair.open_port()


def footprint(pair: Pair, requests: bytes) -> Footprint:
    with Harness() as harness:
        setup = Free(harness, 0)
        restore(setup, pair)
        pair.finish(pair.drive(requests))
        lc, be = HostMemory(pair.lc), HostMemory(pair.be)
        own_bytes = setup.used_bytes() - lc.guest_bytes() - be.guest_bytes()
        return lc.data_bytes(pair.mib * MIB), be.data_bytes(pair.mib * MIB), own_bytes


def lc_disk_share(setup: Free) -> float:
    """A page that went to disk is still there, or has been swapped in."""
    if not setup.daemon:
        return 0
    pages = {vm["class"]: vm["disk_bytes"] // PAGE + vm["swap_ins_disk"]
             for vm in setup.daemon.status()["vms"]}
    return float(pages["lc"] / max(sum(pages.values()), 1))


class Load(Guests):
    def __init__(self, setup: Free, pair: Pair, sizes: Footprint,
                 schedules: Iterator[bytes]) -> None:
        self.lc_bytes, self.be_bytes, self.own_bytes = sizes
        self._pair, self._schedules = pair, schedules
        self._latencies: Counter[str] = Counter()
        restore(setup, pair)
        self._driver: "subprocess.Popen[bytes]" = pair.drive(next(schedules))
        setup.harness.on_close(lambda: self._driver.kill())

    def _send_next(self) -> None:
        requests = next(self._schedules)
        latencies_ms = self._pair.finish(self._driver)
        self._driver = self._pair.drive(requests)
        self._latencies.update(str(int(STEPS_PER_DOUBLING * math.log2(max(1000 * ms, 1))))
                               for ms in latencies_ms)

    def feed(self) -> None:
        if self._driver.poll() is not None:
            self._send_next()

    def take_latencies(self) -> Counter[str]:
        self._send_next()
        taken, self._latencies = self._latencies, Counter()
        return taken

    def edges(self) -> int:
        return self._pair.batch_edges()
