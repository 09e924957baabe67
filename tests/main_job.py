# SPDX-License-Identifier: GPL-2.0-or-later
"""The main job, step by step: an LC and a BE domain that use 150% of the budget.

./run demo shows it, a system test runs the demo, and a lab test runs it on KVM. Each step asserts
its outcome, and takes memory figures from the kernel rather than from the daemon.
"""

import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Callable, Mapping, Optional, Sequence

from tests.lib import MIB, PAGE, Domain, Harness, Libvirtd, wait_for

OVERCOMMIT = 1.5
# The indexes, which the budget does not cover: 16 bytes for each frame, and some fixed tables.
METADATA_BYTES = 8 * MIB
# A hot set stays if, in these seconds and passes, its guest swaps in no more than this share of it.
CALM_SECONDS = 4
CALM_PASSES = 3
CALM_SHARE = 0.05


@dataclass(frozen=True)
class Plan:
    name: str
    policy: dict[str, str] = field(hash=False)
    memory_mib: int
    fill_mib: int
    hot_mib: int

    @property
    def hot_pages(self) -> int:
        return self.hot_mib * MIB // PAGE


# BE memory goes first. The BE guest is too small to meet the budget alone, so LC memory follows.
LC = Plan("web", {"class": "lc"}, memory_mib=320, fill_mib=208, hot_mib=16)
BE = Plan("batch", {"class": "be", "min": "64MiB"}, memory_mib=192, fill_mib=96, hot_mib=16)


class MainJob:
    """watch is called again and again while a step waits for the daemon."""

    def __init__(self, harness: Harness, libvirtd: Libvirtd, lc: Plan = LC, be: Plan = BE) -> None:
        self.lc, self.be = self.plans = lc, be
        self.libvirtd = libvirtd
        self.watch: Callable[[], None] = lambda: None
        self.budget_bytes = (lc.memory_mib + be.memory_mib) * 2 * MIB
        self.daemon = harness.daemon(self.budget_bytes, libvirtd=libvirtd)
        self.domains: dict[str, Domain] = {}
        self.hot_pages: dict[str, list[int]] = {}

    def boot(self, disks: Optional[Mapping[str, Sequence[Path]]] = None) -> None:
        for plan in self.plans:
            self.domains[plan.name] = self.libvirtd.domain(
                plan.name, plan.policy, memory_mib=plan.memory_mib,
                disks=(disks or {}).get(plan.name, ()), wait=False)
        for name, domain in self.domains.items():
            domain.wait_ready()
            assert self.daemon.wait_managed(name)["engine"] == "pager"

    def fill(self) -> None:
        for seed, plan in enumerate(self.plans):
            workload = self.domains[plan.name].workload
            workload.fill(plan.fill_mib, seed=seed)
            workload.hot(plan.hot_mib, first_mib=plan.fill_mib // 2, write=plan is self.be,
                         pause_ms=200)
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

    def wait_for_samples(self) -> None:
        """Otherwise the LC guest, which was filled first, may be the only one known to be cold."""
        # Sampling starts within 20% of the budget.
        self.daemon.cli("budget", self.resident_bytes() * 6 // 5)
        wait_for(lambda: self.daemon.vm(self.be.name)["cold_bytes"] >= self.be.fill_mib * MIB // 2,
                 "the BE guest's cold pages to be known")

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

    def let_hot_sets_run(self) -> None:
        end = time.monotonic() + CALM_SECONDS
        goals = {plan.name: self.operations(plan.name) + CALM_PASSES * plan.hot_pages
                 for plan in self.plans}

        def done() -> bool:
            self.watch()
            return time.monotonic() > end and all(
                self.operations(name) >= goal for name, goal in goals.items())

        wait_for(done, "the guests to go through their hot sets")

    def wait_for_calm(self) -> None:
        """A hot page that is evicted comes back at once, so only swap-ins can tell that it left."""
        def calm() -> bool:
            before = {plan: self.swap_ins(plan.name) for plan in self.plans}
            self.let_hot_sets_run()
            return all(self.swap_ins(plan.name) - before[plan] <= CALM_SHARE * plan.hot_pages
                       for plan in self.plans)

        wait_for(calm, "the hot sets to stay resident")
        self.wait_for_budget()

    def check_placement(self) -> None:
        lc, be = self.daemon.vm(self.lc.name), self.daemon.vm(self.be.name)
        pooled = lc["compressed_bytes"] - lc["same_filled_bytes"]
        assert pooled >= self.lc.fill_mib * MIB // 4, f"too little LC memory is in the pool: {lc}"
        assert pooled >= 1.5 * lc["pool_bytes"], f"the pool saves too little: {lc}"
        # Its few cold pages that do not compress go there before any page that is in use.
        assert lc["disk_bytes"] <= pooled // 20, f"LC memory is on disk: {lc}"
        assert be["disk_bytes"] >= self.be.fill_mib * MIB // 4, f"too little is on disk: {be}"
        assert be["pool_bytes"] == 0, f"BE memory is in the pool: {be}"
        assert self.daemon.tier_bytes() >= be["disk_bytes"] // 3, "the tier's files are too small"
        for name in self.domains:
            assert self.hot_share(name) >= 0.99, f"the hot set of {name} is not resident"

    def verify(self) -> dict[str, int]:
        """Returns how many pages each guest has checked."""
        checked = {}
        for plan in self.plans:
            before = self.swap_ins(plan.name)
            checked[plan.name] = self.domains[plan.name].workload.verify().pages
            assert checked[plan.name] == plan.fill_mib * MIB // PAGE
            assert self.swap_ins(plan.name) > before, f"{plan.name} checked no evicted page"
        self.wait_for_budget()
        return checked
