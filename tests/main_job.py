# SPDX-License-Identifier: GPL-2.0-or-later
"""The main job, step by step: an LC and a BE domain that use 150% of the budget.

./run demo shows it, a system test runs the demo, and a lab test runs it on KVM. Each step asserts
its outcome, and takes memory figures from the kernel rather than from the daemon.
"""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import Callable, Mapping, Optional, Sequence

from tests.lib import MIB, PAGE, Domain, Harness, Libvirtd, wait_for

OVERCOMMIT = 1.5
HOT_MIB = 16
# The indexes, which the budget does not cover: 16 bytes for each frame, and some fixed tables.
METADATA_BYTES = 8 * MIB
# A hot set stays if, in this many seconds, its guest swaps in no more than this share of it.
CALM_SECONDS = 4
CALM_SHARE = 0.05


@dataclass(frozen=True)
class Plan:
    name: str
    policy: dict[str, str]
    memory_mib: int
    fill_mib: int


# BE memory goes first. The BE guest is too small to meet the budget alone, so LC memory follows.
LC = Plan("web", {"class": "lc"}, memory_mib=320, fill_mib=208)
BE = Plan("batch", {"class": "be", "min": "64MiB"}, memory_mib=192, fill_mib=96)


class MainJob:
    """watch is called again and again while a step waits for the daemon."""

    def __init__(self, harness: Harness, libvirtd: Libvirtd,
                 watch: Callable[[], None] = lambda: None) -> None:
        self.libvirtd = libvirtd
        self.watch = watch
        self.budget_bytes = (LC.memory_mib + BE.memory_mib) * 2 * MIB
        self.daemon = harness.daemon(self.budget_bytes, libvirtd=libvirtd)
        self.domains: dict[str, Domain] = {}
        self.hot_pages: dict[str, list[int]] = {}

    def boot(self, disks: Optional[Mapping[str, Sequence[Path]]] = None) -> None:
        for plan in (LC, BE):
            self.domains[plan.name] = self.libvirtd.domain(
                plan.name, plan.policy, memory_mib=plan.memory_mib,
                disks=(disks or {}).get(plan.name, ()), wait=False)
        for name, domain in self.domains.items():
            domain.wait_ready()
            assert self.daemon.wait_managed(name)["engine"] == "pager"

    def fill(self) -> None:
        for seed, plan in enumerate((LC, BE)):
            workload = self.domains[plan.name].workload
            workload.fill(plan.fill_mib, seed=seed)
            workload.hot(HOT_MIB, first_mib=plan.fill_mib // 2, write=plan is BE, pause_ms=200)
            self.hot_pages[plan.name], _ = workload.addresses()
        for vm in self.daemon.status()["vms"]:
            assert vm["compressed_bytes"] == vm["disk_bytes"] == 0, f"evicted without need: {vm}"

    def resident_bytes(self) -> int:
        return sum(domain.resident_bytes() for domain in self.domains.values())

    def used_bytes(self) -> int:
        """Guest RAM, and all that the daemon keeps in tmpfs."""
        return self.resident_bytes() + self.daemon.runtime_bytes()

    def hot_share(self, name: str) -> float:
        return self.domains[name].resident_share(self.hot_pages[name])

    def lower_budget(self) -> None:
        self.budget_bytes = int(self.resident_bytes() / OVERCOMMIT) // MIB * MIB
        self.daemon.cli("budget", f"{self.budget_bytes // MIB}MiB")

    def wait_for_budget(self) -> None:
        def met() -> bool:
            self.watch()
            return (self.daemon.status()["host"]["used_bytes"] <= self.budget_bytes
                    and self.used_bytes() <= self.budget_bytes + METADATA_BYTES)

        wait_for(met, "the guests to come under the budget")

    def swap_ins(self, name: str) -> int:
        """Pages that have come back, the prefetched ones included."""
        vm = self.daemon.vm(name)
        return int(vm["swap_ins_pool"] + vm["swap_ins_disk"] + vm["prefetched"])

    def operations(self, name: str) -> int:
        return self.domains[name].workload.counters().operations

    def wait_for_calm(self) -> None:
        """A hot page that is evicted comes back at once, so only swap-ins can tell that it left."""
        hot_count = HOT_MIB * MIB // PAGE

        def calm() -> bool:
            before = {name: (self.operations(name), self.swap_ins(name)) for name in self.domains}
            for _ in range(CALM_SECONDS * 2):
                time.sleep(0.5)
                self.watch()
            return all(self.swap_ins(name) - swap_ins <= CALM_SHARE * hot_count
                       and self.operations(name) - operations >= 2 * hot_count
                       for name, (operations, swap_ins) in before.items())

        wait_for(calm, "the hot sets to stay resident")
        self.wait_for_budget()

    def check_placement(self) -> None:
        lc, be = self.daemon.vm(LC.name), self.daemon.vm(BE.name)
        assert lc["compressed_bytes"] >= 32 * MIB, f"too little LC memory is in the pool: {lc}"
        assert lc["compressed_bytes"] >= 1.5 * lc["pool_bytes"], f"the pool saves too little: {lc}"
        assert lc["disk_bytes"] == 0, f"LC memory is on disk: {lc}"
        assert be["disk_bytes"] >= 32 * MIB, f"too little BE memory is on disk: {be}"
        assert be["pool_bytes"] == 0, f"BE memory is in the pool: {be}"
        assert self.daemon.tier_bytes() >= 16 * MIB, "the tier's files are nearly empty"
        for name in self.domains:
            assert self.hot_share(name) >= 0.99, f"the hot set of {name} is not resident"

    def verify(self) -> dict[str, int]:
        """Returns how many pages each guest has checked."""
        checked = {}
        for plan in (LC, BE):
            before = self.swap_ins(plan.name)
            checked[plan.name] = self.domains[plan.name].workload.verify().pages
            assert checked[plan.name] == plan.fill_mib * MIB // PAGE
            assert self.swap_ins(plan.name) > before, f"{plan.name} checked no evicted page"
        self.wait_for_budget()
        return checked
