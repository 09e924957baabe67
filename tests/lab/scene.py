# SPDX-License-Identifier: GPL-2.0-or-later
"""An LC and a BE guest on Debian's own QEMU, which the tests of the kernel engine share."""

import contextlib
from pathlib import Path

from tests.lab.stock import CONFIG, swap_partition
from tests.lib import STOCK_QEMU, wait_for
from tests.lib.host_memory import HostMemory

FILL_MIB = 48
HOT_MIB = 6
HAS_IDLE_TRACKING = Path("/sys/kernel/mm/page_idle/bitmap").exists()


class Scene:
    def __init__(self, harness):
        swap = contextlib.ExitStack()
        harness.on_close(swap.close)
        self.device = swap.enter_context(swap_partition(harness))
        self.libvirtd = harness.libvirtd(system=True)
        self.domains = [self.libvirtd.domain(name, memory_mib=160, qemu=STOCK_QEMU,
                                             memory_backing="", wait=False)
                        for name in ("lc", "be")]
        for domain in self.domains:
            domain.workload.fill(FILL_MIB)
            domain.workload.hot(HOT_MIB, pause_ms=200)
        self.lc, self.be = map(HostMemory, self.domains)
        # Asked once, since a command in the guest swaps in hundreds of pages by itself.
        self.hot, self.cold = {}, {}
        for memory in self.lc, self.be:
            self.hot[memory], self.cold[memory] = memory.domain.workload.addresses()
        # An operator's own values, so that putting back is more than writing the defaults.
        (self.be.cgroup / "memory.zswap.max").write_text("1G")
        (self.be.cgroup / "memory.min").write_text("1M")
        self.originals = self.settings()

    def settings(self):
        return [self.lc.settings(), self.be.settings()]

    def manage(self, harness, config="", base=CONFIG):
        daemon = harness.daemon("1GiB", libvirtd=self.libvirtd, tiers=[], config=base + config)
        harness.on_close(lambda: daemon.running and daemon.stop())
        for name in "lc", "be":
            daemon.cli("set", name, "--class", name, "--min", "0", "--max", "none",
                       "--shares", "1000")
        for name in "lc", "be":
            assert daemon.wait_managed(name)["engine"] == "kernel"
        wait_for(lambda: self.be.settings()["memory.zswap.max"] == "0", "BE to bypass zswap")
        return daemon


def used_bytes(daemon):
    return daemon.status()["host"]["used_bytes"]


def count_swap_ins(daemon, name):
    vm = daemon.vm(name)
    return vm["swap_ins_pool"] + vm["swap_ins_disk"]
