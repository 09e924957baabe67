# SPDX-License-Identifier: GPL-2.0-or-later
"""Huge pages under the pager: they come when there is room, and cost no byte when they go.

It needs no guest but where it says so, and so runs on Debian's kernels in the lab host too.
"""

import os
import re
import signal
import time
from pathlib import Path

import pytest

from bench.lib.swap import HUGE_PAGES, setting
from tests.lib import MIB, PAGE, holds_for, wait_for
from tests.lib.churn import swap_ins
from tests.lib.crash import CRASH_DAEMON, crash_points
from tests.lib.machine import ram_files
from tests.lib.native import NativeVm

QUICK = "[policy]\ncold-after = 2s\n[sampling]\nperiod = 500ms\n"
REGION = 2 * MIB

pytestmark = pytest.mark.skipif(
    os.geteuid() != 0 or "[never]" in (HUGE_PAGES / "enabled").read_text()
    or "[never]" not in (HUGE_PAGES / "shmem_enabled").read_text(),
    reason="the pager makes no huge pages on this host, or without root")


def mappings(pid):
    """Of its RAM: the offset, the size, the flags and the bytes that are mapped huge."""
    found = re.findall(r"^(\w+)-(\w+) rw-s (\w+) [^\n]*memory-backend-memfd.*?"
                       r"^ShmemPmdMapped: *(\d+).*?^VmFlags:([^\n]*)",
                       Path(f"/proc/{pid}/smaps").read_text(), re.M | re.S)
    return [(int(offset, 16), int(end, 16) - int(start, 16), flags.split(), int(huge) * 1024)
            for start, end, offset, huge, flags in found]


def mapped_huge(pid):
    return sum(huge for *_, huge in mappings(pid))


def assert_holes_are_guarded(pid):
    """Every hole is registered, and out of khugepaged's reach."""
    (path,) = ram_files(pid)
    with path.open("rb") as memfd:
        for offset, size, flags, _ in mappings(pid):
            has_hole = os.lseek(memfd.fileno(), offset, os.SEEK_HOLE) < offset + size
            assert "um" in flags and ("nh" in flags or not has_hole), f"at {offset:#x}: {flags}"


def huge_vm(harness, daemon, mib=16):
    vm = NativeVm(harness, daemon, "vm", mib=2 * mib)
    vm.fill(mib)
    wait_huge(daemon, mib)
    return vm


def wait_huge(daemon, mib):
    wait_for(lambda: daemon.vm("vm")["huge_bytes"] == mib * MIB, f"{mib} MiB of huge pages")


def test_first_touches_become_huge_pages_and_sampling_keeps_them(harness):
    daemon = harness.daemon(config=QUICK)
    vm = huge_vm(harness, daemon)
    vm.ask("fill", 1, 0)
    wait_huge(daemon, 18)
    assert vm.resident_bytes() == daemon.vm("vm")["resident_bytes"] == 18 * MIB

    assert "HHHH" in daemon.cli("map", "vm").stdout
    vm.serve(16, pause_ms=0)
    wait_for(lambda: mapped_huge(vm.process.pid) >= 16 * MIB, "them to be mapped huge again")
    vm.stop()
    vm.ask("zeros", 16 * MIB // PAGE + 1, 511)
    vm.verify()


def test_no_huge_page_is_made_without_room(harness):
    daemon = harness.daemon("18MiB", config=QUICK)
    vm = NativeVm(harness, daemon, "vm")
    vm.fill(15)
    vm.ask("fill", 100, 0)
    holds_for(lambda: vm.resident_bytes() <= 16 * MIB, "it takes no more than it has touched", 2)


@pytest.mark.parametrize("cause", ["option", "khugepaged"])
def test_h7_none_is_made_if_it_is_switched_off_or_unsafe(harness, cause):
    with setting(HUGE_PAGES / "shmem_enabled", "advise" if cause == "khugepaged" else "never"):
        daemon = harness.daemon(config=f"[pager]\nhuge-pages = {cause != 'option'}\n".lower())
        vm = NativeVm(harness, daemon, "vm")
        vm.fill(8)
        holds_for(lambda: daemon.vm("vm")["huge_bytes"] == 0, "it has no huge page", 3)


def test_h7_a_region_is_small_and_guarded_before_part_of_it_goes(harness):
    daemon = harness.daemon(config=QUICK)
    vm = huge_vm(harness, daemon)
    daemon.cli("reclaim", "vm", "5MiB")

    assert vm.resident_bytes() == 11 * MIB and daemon.vm("vm")["huge_bytes"] == 10 * MIB
    assert_holes_are_guarded(vm.process.pid)
    holds_for(lambda: vm.resident_bytes() == 11 * MIB, "what was reclaimed stays out", 3)
    vm.verify()
    wait_huge(daemon, 16)
    vm.verify()


@pytest.mark.parametrize("restarted", [False, True])
def test_h7_a_huge_page_that_cannot_be_split_is_not_punched_in_part(harness, restarted):
    daemon = harness.daemon(config=QUICK)
    vm = huge_vm(harness, daemon)
    (path,) = ram_files(vm.process.pid)
    # A pipe's reference to a huge page keeps the kernel from splitting it.
    with path.open("rb") as ram:
        for offset in range(0, 16 * MIB, REGION):
            for end in (pipe := os.pipe()):
                harness.on_close(lambda end=end: os.close(end))
            os.splice(ram.fileno(), pipe[1], 1, offset_src=offset)
    if restarted:
        daemon.config_path.write_text(QUICK + "[pager]\nhuge-pages = false\n")
        daemon.restart()
        daemon.wait_managed("vm")
    daemon.cli("reclaim", "vm", "1MiB")

    assert vm.resident_bytes() == 15 * MIB
    assert_holes_are_guarded(vm.process.pid)
    vm.verify()


def test_h7_no_frame_is_evicted_where_qemu_has_not_answered(harness):
    daemon = harness.daemon(config=QUICK)
    vm = huge_vm(harness, daemon)
    vm.ask("deaf", 1)
    assert daemon.cli("reclaim", "vm", "all", check=False).returncode == 1
    assert vm.resident_bytes() == 16 * MIB

    vm.ask("deaf", 0)
    wait_for(lambda: daemon.cli("reclaim", "vm", "all", check=False).returncode == 0, "it to go")
    vm.verify()


def test_h7_a_region_whose_page_cannot_be_read_is_not_joined(harness):
    daemon = harness.daemon("64MiB", config=QUICK)
    vm = NativeVm(harness, daemon, "vm", "be")
    vm.fill(2, "random")
    daemon.cli("budget", "1MiB")
    wait_for(lambda: 0 < vm.resident_bytes() <= MIB, "half of it to go")
    saved = {path: path.read_bytes() for path in daemon.tier_dir.rglob("*.slabs")}
    for path, data in saved.items():
        with path.open("r+b") as slabs:
            slabs.write(bytes(len(data)))
    daemon.cli("budget", "64MiB")
    holds_for(lambda: vm.resident_bytes() <= MIB, "no hole is filled with zeros", 6)

    for path, data in saved.items():
        with path.open("r+b") as slabs:
            slabs.write(data)
    vm.verify()


def test_h8_what_the_guest_gives_back_is_not_filled_again(harness):
    daemon = harness.daemon(config=QUICK)
    vm = huge_vm(harness, daemon)
    vm.ask("give-up", 15 * MIB // PAGE, MIB // PAGE)

    assert daemon.vm("vm")["huge_bytes"] == 14 * MIB
    holds_for(lambda: vm.resident_bytes() == 15 * MIB, "the hole stays", 3)
    vm.ask("zeros", 15 * MIB // PAGE, MIB // PAGE)
    assert vm.ask("check", 0, 15 * MIB // PAGE).bad == 0


def test_a_cut_takes_no_hot_page_and_leaves_the_dense_ones_huge(harness):
    # The usual period: on an emulated CPU a lap can outlast a shorter trial.
    daemon = harness.daemon(config="[policy]\ncold-after = 5s\n")
    vm = huge_vm(harness, daemon, 64)
    vm.serve(24, pause_ms=100)
    daemon.cli("budget", "52MiB")
    wait_for(lambda: daemon.status()["host"]["used_bytes"] <= 52 * MIB, "the budget to be met")

    # It touches one page of any kind in each lap.
    assert swap_ins(daemon, "vm") < 200
    wait_for(lambda: mapped_huge(vm.process.pid) >= 24 * MIB, "the hot set to be mapped huge")
    vm.stop()
    vm.verify()


@pytest.mark.parametrize("point", [point for point in crash_points() if point.startswith("huge-")])
def test_h3_a_crash_at(harness, point):
    def cycle_until_dead():
        daemon.cli("reclaim", "vm", "all", check=False)
        vm.tell("check", 0, 16 * MIB // PAGE)
        wait_for(lambda: vm.has_answered() or not daemon.running, "its pages")
        if vm.has_answered():
            assert vm.answer().bad == 0
            time.sleep(1.5)
        return not daemon.running

    daemon = harness.daemon(binary=CRASH_DAEMON, config=QUICK,
                            env={"VMTIER_CRASH_AT": f"{point}:3"})
    vm = NativeVm(harness, daemon, "vm", mib=32, attach=False)
    vm.fill(15)
    vm.ask("attach")
    wait_for(lambda: not daemon.running or "managed as" in daemon.log(), "it to be managed")
    time.sleep(1)
    wait_for(lambda: not daemon.running or cycle_until_dead(), f"the daemon to reach {point}")
    assert daemon.process.returncode == -signal.SIGKILL

    # First without joins, which would mend a region that was left unguarded.
    daemon.config_path.write_text(QUICK + "[pager]\nhuge-pages = false\n")
    daemon.start(env={"VMTIER_CRASH_AT": ""})
    daemon.wait_managed("vm")
    assert all("um" in flags for _, _, flags, _ in mappings(vm.process.pid))
    daemon.config_path.write_text(QUICK)
    daemon.restart(env={"VMTIER_CRASH_AT": ""})
    daemon.wait_managed("vm")
    while vm.has_answered(1):
        assert vm.answer().bad == 0
    vm.fill(2)
    daemon.cli("reclaim", "vm", "all")
    assert vm.resident_bytes() == 0
    assert_holes_are_guarded(vm.process.pid)
    vm.verify()
    assert not daemon.vm("vm")["alarm"]


def test_a_guest_gets_huge_pages_and_qemu_forbids_them_when_the_daemon_dies(harness):
    daemon = harness.daemon(config=QUICK)
    guest = harness.guest("vm", daemon, memory_mib=160)
    guest.workload.fill(32)
    guest.workload.hot(32, write=True)
    wait_for(lambda: mapped_huge(guest.pid) >= 32 * MIB, "huge pages")
    daemon.cli("reclaim", "vm", "48MiB")
    guest.workload.verify()

    daemon.kill()
    wait_for(lambda: all("nh" in flags for _, _, flags, _ in mappings(guest.pid)), "QEMU to notice")
    daemon.start()
    daemon.wait_managed("vm")
    daemon.cli("reclaim", "vm", "all")
    guest.workload.verify()
