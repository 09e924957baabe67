# SPDX-License-Identifier: GPL-2.0-or-later
"""Full, slow and failing tiers, and guests that grow faster than a disk can write."""

import errno
import os
import re
import subprocess
from pathlib import Path

import pytest

from tests.lib import MIB, PAGE, holds_for, wait_for
from tests.lib.faulty_disk import HANG, FaultyDisk
from tests.lib.native import EVERY_PAGE, NativeVm


@pytest.fixture
def rig(harness):
    disk = FaultyDisk(harness)
    daemon = harness.daemon(tiers=[disk.path])
    harness.on_close(disk.heal)
    lc, be = NativeVm(harness, daemon, "lc", "lc", 128), NativeVm(harness, daemon, "be", "be", 512)
    lc.fill(8)
    be.fill(8)
    return disk, daemon, lc, be


def assert_lc_is_served(daemon, lc):
    before = daemon.vm("lc")["swap_ins_pool"]
    daemon.cli("reclaim", "lc", "all")
    lc.verify()
    assert daemon.vm("lc")["swap_ins_pool"] > before


@pytest.mark.parametrize("cause", [errno.ENOSPC, errno.EIO])
def test_pages_stay_resident_when_writes_fail(rig, cause):
    disk, daemon, lc, be = rig
    disk.set(write_errno=cause)
    failed = daemon.cli("reclaim", "be", "all", check=False)
    assert failed.returncode == 1 and "tier" in failed.stderr
    assert be.resident_bytes() >= 8 * MIB
    be.verify()
    assert_lc_is_served(daemon, lc)

    disk.heal()
    wait_for(lambda: daemon.cli("reclaim", "be", "all", check=False).returncode == 0,
             "the tier to be used again")
    assert be.resident_bytes() == 0
    be.verify()


def test_a_hung_write_holds_up_no_fault_and_no_guest_write(rig):
    disk, daemon, lc, be = rig
    disk.set(write_pace=HANG)
    with subprocess.Popen([daemon.cli_binary, "--runtime-dir", daemon.runtime_dir, "reclaim", "be",
                           "all"], stdout=subprocess.DEVNULL) as reclaim:
        try:
            holds_for(lambda: reclaim.poll() is None, "the eviction waits for the disk", 0.5)
            assert_lc_is_served(daemon, lc)
            # These writes hit the very pages that are on their way to the disk.
            be.churn()
            wait_for(lambda: be.counters().operations > 5000, "the BE VM to go on")
            be.stop()
        finally:
            disk.heal()
    be.verify()


def test_other_vms_faults_do_not_queue_behind_hung_reads(harness, rig):
    disk, daemon, lc, be = rig
    daemon.cli("reclaim", "be", "all")
    disk.set(read_pace=HANG)
    be.churn(threads=40)
    assert_lc_is_served(daemon, lc)
    # It shares the fault threads of its class with the VM that waits.
    NativeVm(harness, daemon, "other", "be").ask("fill", 1024, 0, timeout=30)
    disk.heal()
    wait_for(lambda: be.counters().operations > 5000, "the BE VM to go on")
    be.stop()
    be.verify()


def flip_pages(directory):
    """Changes one bit of each guest page in the tier's files; doing it twice undoes it."""
    for path in directory.iterdir():
        with path.open("r+b") as file:
            for offset in range(0, path.stat().st_size, PAGE):
                page = bytearray(os.pread(file.fileno(), PAGE, offset))
                if page.count(0) < len(page) // 2:
                    page[100] ^= 1
                    os.pwrite(file.fileno(), page, offset)


@pytest.mark.parametrize("damage, words", [("flip", "checksum"), ("eio", "cannot be read")])
def test_a_bad_page_makes_its_vm_wait_and_no_other(rig, damage, words):
    disk, daemon, lc, be = rig
    daemon.cli("reclaim", "be", "all")
    flip_pages(disk.backing) if damage == "flip" else disk.set(read_errno=errno.EIO)

    be.tell("check", 0, EVERY_PAGE)
    wait_for(lambda: be.has_answered() or daemon.vm("be")["alarm"], "an alarm")
    assert not be.has_answered(), be.answer()
    assert words in daemon.vm("be")["alarm"] and "ALARM" in daemon.log()
    assert_lc_is_served(daemon, lc)
    assert daemon.cli("release", "be", check=False).returncode == 1
    assert daemon.vm("be")["state"] == "managed" and be.resident_bytes() == 0

    flip_pages(disk.backing) if damage == "flip" else disk.heal()
    assert be.answer().bad == 0
    wait_for(lambda: not daemon.vm("be")["alarm"], "the alarm to end")


def test_be_is_slowed_to_the_pace_of_the_disk_and_lc_is_not(rig):
    disk, daemon, lc, be = rig
    budget = 128 * MIB
    daemon.cli("budget", budget)
    disk.set(write_pace=4 * MIB)
    be.grow(480, "random")
    lc.grow(56)
    wait_for(lambda: lc.counters().pages == 64 * MIB // PAGE, "the LC VM to get its memory")
    wait_for(lambda: daemon.vm("be")["disk_bytes"] > 8 * MIB, "pages to reach the disk")

    # The LC VM is never held up, so what it took may be over the budget until the disk catches up.
    holds_for(lambda: be.resident_bytes() + lc.resident_bytes() <= budget + 64 * MIB,
              "memory stays bounded", 2)
    assert be.counters().pages < 256 * MIB // PAGE
    assert daemon.vm("be")["throttled_faults"] > 0 and daemon.vm("lc")["throttled_faults"] == 0
    lc.verify()
    disk.heal()
    be.stop()
    be.verify()


def test_the_daemon_is_locked_in_ram_and_shielded_or_says_why_not(harness):
    daemon = harness.daemon()
    status = Path(f"/proc/{daemon.pid}/status").read_text()
    capabilities = int(re.search(r"CapEff:\s*(\w+)", status)[1], 16)
    is_locked = int(re.search(r"VmLck:\s*(\d+)", status)[1]) > 0
    is_shielded = Path(f"/proc/{daemon.pid}/oom_score_adj").read_text() == "-1000\n"

    assert is_locked or not capabilities >> 14 & 1
    assert is_shielded or not capabilities >> 24 & 1
    assert ("not locked in RAM" in daemon.log()) != is_locked
    assert ("not shielded" in daemon.log()) != is_shielded
