# SPDX-License-Identifier: GPL-2.0-or-later
"""The pager's side of the hazards, and its fault path, with VMs that need no QEMU."""

import os
import re
from pathlib import Path

import pytest

from tests.lib import MIB, PAGE, wait_for
from tests.lib.native import EVERY_PAGE, NativeVm


@pytest.fixture
def daemon(harness):
    return harness.daemon()


@pytest.mark.parametrize("vm_class", ["lc", "be"])
def test_writes_and_discards_race_with_eviction(harness, daemon, vm_class):
    vm = NativeVm(harness, daemon, "vm", vm_class)
    for kind in "text", "random", "zero":
        vm.fill(2, kind)
    vm.churn(threads=3)
    while (status := daemon.vm("vm"))["swap_ins_pool"] + status["swap_ins_disk"] < 30000:
        daemon.cli("reclaim", "vm", "all")
    vm.stop()
    assert vm.verify().discards > 0
    assert daemon.vm("vm")["resident_bytes"] == vm.resident_bytes()


def test_a_discard_drops_the_stored_pages_for_good(harness, daemon):
    vm = NativeVm(harness, daemon, "vm")
    vm.fill(1)
    daemon.cli("reclaim", "vm", "all")
    vm.ask("give-up", 0, 256)
    daemon.restart()
    daemon.wait_managed("vm")
    assert vm.ask("zeros", 0, 256).bad == 0


def test_pinned_pages_stay(harness, daemon):
    vm = NativeVm(harness, daemon, "vm")
    vm.fill(8)
    vm.ask("pin", 32, 16, 1)
    daemon.cli("reclaim", "vm", "all")
    assert vm.resident_bytes() == 16 * PAGE
    vm.ask("pin", 32, 16, 0)
    daemon.cli("reclaim", "vm", "all")
    assert vm.resident_bytes() == 0


def test_same_filled_pages_take_no_space(harness, daemon):
    vm = NativeVm(harness, daemon, "vm", "be")
    vm.fill(32, "zero")
    daemon.cli("reclaim", "vm", "all")
    status = daemon.vm("vm")
    assert (vm.resident_bytes(), status["pool_bytes"], status["disk_bytes"]) == (0, 0, 0)
    vm.verify()


def test_a_page_filled_behind_the_pagers_back_raises_an_alarm(harness, daemon):
    vm = NativeVm(harness, daemon, "vm")
    vm.fill(1)
    daemon.cli("reclaim", "vm", "all")
    vm.ask("bypass", 1)
    vm.ask("check", 0, 1)  # whose prefetch comes upon it
    assert "behind the pager's back" in wait_for(lambda: daemon.vm("vm")["alarm"], "an alarm")


def test_a_scan_of_all_ram_stays_within_the_budget_and_is_no_reuse(harness, daemon):
    vm = NativeVm(harness, daemon, "vm", "lc", 128)
    vm.fill(128, "random")
    daemon.cli("reclaim", "vm", "all")
    daemon.cli("budget", "32MiB")
    vm.ask("scan", 1)
    wait_for(lambda: daemon.status()["host"]["used_bytes"] <= 32 * MIB, "the budget")
    vm.tell("check", 0, EVERY_PAGE)
    while not vm.has_answered(0.005):
        assert vm.resident_bytes() <= 34 * MIB
    assert vm.answer().bad == 0
    assert daemon.vm("vm")["swap_ins_disk"] == 0


def fault_threads(daemon):
    """How often each has slept, by its name."""
    counts = {}
    for task in Path(f"/proc/{daemon.pid}/task").iterdir():
        try:
            status = (task / "status").read_text()
        except (FileNotFoundError, ProcessLookupError):
            continue
        if name := re.match(r"Name:\s*(fault-\S+)", status):
            counts[name[1]] = int(re.search(r"^voluntary_ctxt_switches:\s*(\d+)", status, re.M)[1])
    return counts


def test_faults_are_served_on_the_faulting_cpu_alone(harness, daemon):
    vm = NativeVm(harness, daemon, "vm")
    vm.fill(32)
    for cpu in sorted(os.sched_getaffinity(0))[:2]:
        def only_that_thread_wakes():
            daemon.cli("reclaim", "vm", "all")
            before = fault_threads(daemon)
            vm.verify()
            woken = {name for name, count in fault_threads(daemon).items()
                     if count != before.get(name)}
            return woken == {f"fault-lc/{cpu}"}

        os.sched_setaffinity(vm.process.pid, {cpu})
        wait_for(only_that_thread_wakes, f"the faults to be served on CPU {cpu}")
