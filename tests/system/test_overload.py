# SPDX-License-Identifier: GPL-2.0-or-later
"""VMs that want more than the budget, their cgroup or the tiers can give."""

import os
import re
import time
from pathlib import Path

import pytest

from bench.lib.swap import kernel_swap
from tests.lib import MIB, PAGE, holds_for, wait_for
from tests.lib.balloon import balloon_guest, resize, use_and_free
from tests.lib.cgroup import MemoryCgroup
from tests.lib.churn import stored_bytes, swap_ins, watching
from tests.lib.faulty_disk import HANG, FaultyDisk, small_disk
from tests.lib.interface import free_port, get
from tests.lib.native import EVERY_PAGE, NativeVm

as_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can set this up")

# What the operator is promised.
REPORT_SECONDS = 10


def wait_grown(vm, mib):
    def grown():
        return vm.counters().pages == mib * MIB // PAGE

    wait_for(grown, f"{vm.name} to get its memory")


def wait_calm(count, what, seconds=3, timeout=60):
    """Until a count of swap-ins has stood still for so long."""
    deadline = time.monotonic() + timeout
    while time.monotonic() < deadline:
        before = count()
        time.sleep(seconds)
        if count() == before:
            return
    pytest.fail(f"{what} still swaps in after {timeout} s")


def one_line(text):
    return " ".join(text.split())


def test_lc_bursts_into_spare_ram_and_that_is_reported(harness):
    disk = FaultyDisk(harness)
    daemon = harness.daemon("64MiB", tiers=[disk.path])
    harness.on_close(disk.heal)
    disk.set(write_pace=4 * MIB)
    lc = NativeVm(harness, daemon, "lc", "lc", 256)
    lc.fill(256, "random")

    assert daemon.vm("lc")["throttled_faults"] == 0
    wait_for(lambda: daemon.status()["host"]["unmet"], "a report", REPORT_SECONDS)
    wait_for(lambda: "not keeping up" in daemon.status()["host"]["unmet"], "the disk to be blamed")
    assert "cannot be met" in daemon.log()
    disk.heal()
    wait_for(lambda: not daemon.status()["host"]["unmet"], "the report to be withdrawn")
    assert lc.resident_bytes() <= 64 * MIB
    lc.verify()


@as_root
@pytest.mark.parametrize("limited", ["own", "ancestor"])
def test_a_cgroup_limit_acts_as_a_max(harness, limited):
    parent = MemoryCgroup(harness, "parent")
    cgroups = [MemoryCgroup(harness, name, parent) for name in "ab"]
    for cgroup in cgroups if limited == "own" else [parent]:
        cgroup.limit(200 * MIB)
    daemon = harness.daemon("4GiB")
    vms = [NativeVm(harness, daemon, name, "lc", 512, attach=False) for name in "ab"]
    for vm, cgroup in zip(vms, cgroups):
        cgroup.add(vm.process.pid)
        vm.ask("attach")
        daemon.wait_managed(vm.name)
    for vm in vms:
        vm.grow(512, "random")
    for vm in vms:
        wait_grown(vm, 512)
        vm.verify()

    assert [cgroup.oom_kills() for cgroup in cgroups] == [0, 0]
    assert sum(vm.resident_bytes() for vm in vms) >= 100 * MIB


@as_root
def test_lc_waits_at_a_limit_when_its_pages_have_nowhere_to_go(harness):
    cgroup = MemoryCgroup(harness, "lc")
    cgroup.limit(200 * MIB)
    daemon = harness.daemon("4GiB", tiers=[])
    lc = NativeVm(harness, daemon, "lc", "lc", 512)
    cgroup.add(lc.process.pid)
    time.sleep(2.5)  # It has changed cgroup while running, which takes two seconds to be seen.
    lc.grow(400, "random")

    alarm = wait_for(lambda: daemon.vm("lc")["alarm"], "an alarm")
    assert str(cgroup.path) in alarm and "no tier" in alarm
    cgroup.limit(1024 * MIB)
    wait_grown(lc, 400)
    lc.verify()
    assert cgroup.oom_kills() == 0
    wait_for(lambda: not daemon.vm("lc")["alarm"], "the alarm to end")


def test_an_idle_lc_vm_that_does_not_compress_gives_to_a_busy_one(harness):
    daemon = harness.daemon("1GiB")
    idle, busy = (NativeVm(harness, daemon, name, "lc", 256) for name in ("idle", "busy"))
    for vm in idle, busy:
        vm.fill(200, "random")
    busy.serve(200, pause_ms=100)
    daemon.cli("budget", "360MiB")
    wait_for(lambda: daemon.status()["host"]["used_bytes"] <= 360 * MIB, "the budget")

    wait_calm(lambda: swap_ins(daemon, "busy"), "the busy VM")
    assert busy.resident_bytes() >= 200 * MIB
    assert daemon.vm("idle")["disk_bytes"] >= 40 * MIB
    busy.stop()
    for vm in idle, busy:
        vm.verify()


def test_zero_pages_of_any_vm_go_before_data(harness):
    daemon = harness.daemon("400MiB")
    lc, be = NativeVm(harness, daemon, "lc", "lc", 256), NativeVm(harness, daemon, "be", "be", 256)
    lc.fill(8)
    lc.fill(240, "zero")
    be.fill(128, "random")
    time.sleep(1.5)  # The search for zeros runs once a second.
    daemon.cli("budget", "200MiB")
    wait_for(lambda: lc.resident_bytes() + be.resident_bytes() <= 200 * MIB, "the budget")

    assert stored_bytes(daemon, "be") == 0
    for vm in lc, be:
        vm.verify()


@pytest.mark.parametrize("trouble, huge_pages", [("full", "true"), ("hung", "true"),
                                                 ("full", "false")], ids=["full", "hung", "small"])
def test_a_useless_tier_is_named_and_lc_does_not_pay_for_it(harness, trouble, huge_pages):
    budget = 128 * MIB
    disk = FaultyDisk(harness)
    port = free_port()
    size = "32MiB" if trouble == "full" else "1GiB"
    daemon = harness.daemon(budget, tiers=[], config=(
        f"[pager]\nhuge-pages = {huge_pages}\n"
        f"[metrics]\nlisten = {port}\n[tier slow]\npath = {disk.path}\nsize = {size}\n"))
    harness.on_close(disk.heal)
    lc, be = NativeVm(harness, daemon, "lc", "lc", 64), NativeVm(harness, daemon, "be", "be", 512)
    lc.fill(48)
    lc.serve(48)
    if trouble == "hung":
        disk.set(write_pace=HANG)

    with watching(lambda: lc.resident_bytes() + be.resident_bytes()) as sizes:
        be.grow(400, "random")
        wait_for(lambda: daemon.vm("be")["throttled_faults"], "the BE VM to be slowed")
        wait_for(lambda: daemon.vm("be")["alarm"], "an alarm", REPORT_SECONDS)
        holds_for(lambda: daemon.vm("be")["alarm"], "the alarm stands", 3)
    status = daemon.status()
    words = f"tier {disk.path} is {trouble}"

    assert max(sizes) <= 1.1 * budget
    assert swap_ins(daemon, "lc") == 0 and not daemon.vm("lc")["held_back"]
    assert status["tiers"][0]["health"] == trouble and status["tiers"][0]["problem"]
    assert words in daemon.vm("be")["alarm"] and words in daemon.vm("be")["held_back"]
    assert words in one_line(daemon.cli("status").stdout)
    assert f"be: ALARM: it waits for memory, since {words}" in daemon.log()
    assert re.search(r'^vmtier_vm_held_back{.*"be".*} 1$', get(port, "/metrics"), re.M)
    assert re.search(rf'^vmtier_tier_health{{.*"{trouble}".*}} 1$', get(port, "/metrics"), re.M)

    disk.heal()
    daemon.cli("budget", "1GiB")
    wait_grown(be, 400)
    wait_for(lambda: not daemon.vm("be")["held_back"], "the report to be withdrawn")
    lc.stop()
    for vm in lc, be:
        vm.verify()


def test_a_hung_read_is_reported(harness):
    disk = FaultyDisk(harness)
    daemon = harness.daemon(tiers=[disk.path])
    harness.on_close(disk.heal)
    be = NativeVm(harness, daemon, "be", "be")
    be.fill(8)
    daemon.cli("reclaim", "be", "all")
    disk.set(read_pace=HANG)
    be.tell("check", 0, EVERY_PAGE)

    alarm = wait_for(lambda: daemon.vm("be")["alarm"], "an alarm", REPORT_SECONDS)
    assert f"tier {disk.path} is hung" in alarm
    disk.heal()
    assert be.answer().bad == 0
    wait_for(lambda: daemon.status()["tiers"][0]["health"] == "ok", "the tier to be well")


@as_root
def test_a_tier_without_a_size_leaves_a_tenth_of_its_disk_and_says_so(harness):
    disk = small_disk(harness, 4096)
    with (disk / "image").open("wb") as image:
        os.posix_fallocate(image.fileno(), 0, 3600 * MIB)
    daemon = harness.daemon(tiers=[disk])
    be = NativeVm(harness, daemon, "be", "be", 256)
    be.fill(256, "random")
    assert daemon.cli("reclaim", "be", "all", check=False).returncode == 1

    space = os.statvfs(disk)
    assert 400 * MIB <= space.f_bavail * space.f_frsize <= 430 * MIB
    assert "kept free" in daemon.status()["tiers"][0]["problem"]
    wait_for(lambda: f"tier {disk} is full" in daemon.log(), "the log to say so")
    be.verify()


@pytest.mark.parametrize("awaited", ["read slot", "grant"])
def test_many_waiters_cost_no_more_a_page_than_few(harness, awaited):
    disk = FaultyDisk(harness)
    daemon = harness.daemon(tiers=[disk.path], config="[prefetch]\nenabled = false\n")
    be = NativeVm(harness, daemon, "be", "be", 48, max="8MiB" if awaited == "grant" else "")
    be.fill(48, "random")

    def sleeps_a_page(threads):
        daemon.cli("reclaim", "be", "all")
        before = be.counters().sleeps
        return (be.ask("crowd", threads).sleeps - before) / (48 * MIB // PAGE)

    few, many = sleeps_a_page(8), sleeps_a_page(256)
    print(f"sleeps a page: {few:.2f} with 8 threads, {many:.2f} with 256")
    assert 0.5 <= few and many <= 1.5 * few
    be.verify()


def test_a_balloon_does_not_ask_the_daemon_page_by_page(harness):
    def wake_ups():
        return sum(int(re.search(r"^voluntary_ctxt_switches:\s*(\d+)", path.read_text(), re.M)[1])
                   for path in Path(f"/proc/{daemon.pid}/task").glob("*/status"))

    daemon = harness.daemon()
    guest = balloon_guest(harness, "guest", daemon, 256)
    guest.workload.fill(8)
    use_and_free(guest, 128)
    daemon.cli("reclaim", "guest", "64MiB")
    before, held = wake_ups(), guest.resident_bytes() + stored_bytes(daemon, "guest")
    resize(guest, 128)

    assert wake_ups() - before <= 128 * MIB // PAGE // 8
    assert guest.resident_bytes() + stored_bytes(daemon, "guest") <= held - 96 * MIB
    guest.workload.verify()


def test_overhead_is_shown_and_a_budget_beyond_the_host_is_warned_of(harness):
    daemon = harness.daemon("1GiB")
    guest = harness.guest("guest", daemon)
    daemon.wait_managed("guest")
    with open(f"/proc/{guest.pid}/status") as lines:
        own = next(int(line.split()[1]) * 1024 for line in lines if line.startswith("RssAnon"))
    status = daemon.status()

    assert 0.9 * own <= status["vms"][0]["overhead_bytes"] <= 1.2 * own
    assert status["host"]["overhead_bytes"] > status["vms"][0]["overhead_bytes"] + MIB
    assert status["host"]["unbacked"] is None

    host_bytes = os.sysconf("SC_PHYS_PAGES") * PAGE
    told = daemon.cli("budget", host_bytes - MIB)
    assert "can back only" in one_line(told.stdout + told.stderr)
    assert "can back only" in one_line(daemon.cli("status").stdout)
    assert "can back only" in one_line(daemon.cli("doctor", check=False).stdout)
    wait_for(lambda: "can back only" in daemon.log(), "the log to say so")


@as_root
def test_what_the_hosts_swap_takes_is_counted(harness):
    with kernel_swap(harness.new_directory("swap"), 256, zswap=False):
        cgroup = MemoryCgroup(harness, "lc")
        daemon = harness.daemon(config="[policy]\nfollow-cgroups = false\n")
        lc = NativeVm(harness, daemon, "lc", "lc", 128)
        cgroup.add(lc.process.pid)
        lc.fill(128)
        cgroup.limit(48 * MIB)

        wait_for(lambda: 64 * MIB <= daemon.vm("lc")["host_swapped_bytes"] <= 128 * MIB, "a count")
        assert "own swap" in one_line(daemon.cli("status").stdout)
        cgroup.limit(1 << 40)
        daemon.cli("reclaim", "lc", "64MiB")
        lc.verify()
        wait_for(lambda: daemon.vm("lc")["host_swapped_bytes"] == 0, "the count to end")
