# SPDX-License-Identifier: GPL-2.0-or-later
"""Two running VMs on Debian's own QEMU come under the budget, through zswap and swap.

The tests share the guests, and each starts a daemon of its own. With --kernel 6.1 or 6.12 they
show what Debian's host kernels can do.
"""

import contextlib
import os
import signal
import subprocess
import time

import pytest

from bench.lib.swap import HUGE_PAGES, ZSWAP, setting
from tests.lab.scene import FILL_MIB, HAS_IDLE_TRACKING, HOT_MIB, Scene, used_bytes
from tests.lab.stock import COLD_AFTER_SECONDS
from tests.lib import MIB, PAGE, STOCK_QEMU, wait_for
from tests.lib.base import run
from tests.lib.churn import repeating, watching
from tests.lib.host_memory import HostMemory


@pytest.fixture(scope="module")
def scene(module_harness):
    return Scene(module_harness)


def lower_budget(daemon, budget):
    daemon.cli("budget", budget)
    wait_for(lambda: used_bytes(daemon) <= budget, "the VMs to come under the budget")


def budget_that_takes_cold_memory(daemon):
    """All of BE's, and a third of LC's."""
    unknown_at = time.monotonic()

    def budget():
        """In the forecast's first rounds, cold memory comes and goes. So it must stay a while."""
        nonlocal unknown_at
        status = daemon.status()
        cold = {vm["name"]: vm["cold_bytes"] for vm in status["vms"]}
        if min(cold.values()) <= (FILL_MIB - 2 * HOT_MIB) * MIB:
            unknown_at = time.monotonic()
        elif time.monotonic() - unknown_at > COLD_AFTER_SECONDS:
            return status["host"]["used_bytes"] - cold["be"] - cold["lc"] // 3
        return None

    # Sampling rests until memory is nearly short.
    daemon.cli("budget", used_bytes(daemon) * 11 // 10)
    return wait_for(budget, "the cold memory to be known")


def evict_some_of_the_workload(daemon, memory):
    """Returns the addresses of its cold pages."""
    cold = memory.domain.workload.addresses()[1]
    while memory.present_share(cold) > 0.9:
        daemon.cli("reclaim", memory.domain.name, "16MiB")
    return cold


@pytest.mark.parametrize("victims", ["auto", "kernel"] if HAS_IDLE_TRACKING else ["auto"])
def test_running_vms_come_under_the_budget(harness, scene, victims):
    lc, be = scene.lc, scene.be
    daemon = scene.manage(harness, f"victims = {victims}\n")
    sampled = HAS_IDLE_TRACKING and victims == "auto"
    vm = daemon.vm("lc")
    assert "private-memory" in vm["engine_reason"]
    assert vm["sampler"] == ("ept" if sampled else "none")
    assert ("memory.reclaim" in (vm["engine_limits"] or "")) != sampled
    print(daemon.cli("status").stdout)

    written = {memory: memory.written_bytes(scene.device) for memory in (lc, be)}
    refaults = {memory: memory.stat("workingset_refault_anon") for memory in (lc, be)}
    own_bytes = lc.anonymous_bytes() + be.anonymous_bytes() - used_bytes(daemon)
    budget = (budget_that_takes_cold_memory(daemon) if sampled
              else vm["resident_bytes"] - HOT_MIB * MIB)
    lower_budget(daemon, budget)

    def held_bytes():
        """The kernel's own choice may be QEMU's pages, so those count there."""
        return (lc.held_bytes() + be.held_bytes() if sampled
                else lc.anonymous_bytes() + be.anonymous_bytes() - own_bytes)

    def settled():
        # Where it counts, QEMU's own memory varies by a few MiB.
        return held_bytes() <= budget + (2 if sampled else 6) * MIB and all(
            memory.present_share(hot) >= 0.99 for memory, hot in scene.hot.items())

    wait_for(settled, "the kernel's counters to agree, with the hot sets resident")
    print(daemon.cli("status").stdout)
    for memory in lc, be:
        written[memory] = memory.written_bytes(scene.device) - written[memory]
        refaults[memory] = memory.stat("workingset_refault_anon") - refaults[memory]
        print(f"{memory.domain.name}: {memory.stat('zswapped') / MIB:.1f} MiB in zswap, taking "
              f"{memory.stat('zswap') / MIB:.1f}; {written[memory] / MIB:.2f} MiB written to disk; "
              f"{refaults[memory]} refaults")
    print(f"budget {budget / MIB:.1f} MiB, held {held_bytes() / MIB:.1f}")
    assert lc.stat("zswapped") >= 8 * MIB
    # Linux 6.1 cannot keep what zswap turns down off the disk.
    share = 0.01 if "memory.zswap.writeback" in lc.settings() else 0.25
    assert written[lc] <= share * lc.stat("zswapped")
    assert written[be] >= FILL_MIB // 2 * MIB
    # Linux 6.1 keeps pages of zeros in zswap too, in no room.
    pooled = be.stat("zswapped" if "memory.zswap.writeback" in be.settings() else "zswap")
    assert pooled <= 0.01 * written[be]
    if sampled:
        assert max(refaults.values()) * PAGE < HOT_MIB * MIB / 2

    def shows_swap_ins(memory, key):
        """Pages that the kernel has chosen may be back before a pass has seen them gone."""
        # The coldest pages may all be left from the boot, and the workload would swap none in.
        evict_some_of_the_workload(daemon, memory)
        time.sleep(1)
        memory.domain.workload.verify()
        return daemon.vm(memory.domain.name)[key] * PAGE > MIB

    wait_for(lambda: shows_swap_ins(lc, "swap_ins_pool"), "LC's swap-ins to show")
    wait_for(lambda: shows_swap_ins(be, "swap_ins_disk"), "BE's swap-ins to show")

    assert daemon.stop() == 0
    assert scene.settings() == scene.originals
    for memory in lc, be:
        assert memory.present_share(memory.domain.workload.addresses()[1]) >= 0.99
        # Otherwise the next eviction finds a valid copy in swap, and writes nothing.
        assert memory.domain.workload.rewrite().bad == 0


def test_zeros_go_before_data(harness, scene):
    zeros = scene.lc.domain.new_workload("zeros")
    zeros.fill(24, "zero")
    daemon = scene.manage(harness)
    written = scene.be.written_bytes(scene.device)
    time.sleep(3)  # The search for zeros runs once a second.
    lower_budget(daemon, used_bytes(daemon) - 12 * MIB)

    assert scene.be.written_bytes(scene.device) - written < 2 * MIB
    zeros.verify()
    zeros.exit()


def test_a_cgroup_limit_acts_as_a_max(harness, scene):
    def current():
        return int((scene.lc.cgroup / "memory.current").read_text()) - scene.lc.stat("file")

    def may_write():
        return scene.lc.settings().get("memory.zswap.writeback", "1") == "1"

    def has_reserve():
        # At the limit the kernel must be able to take pages that do not compress, at any moment.
        assert all(may_write() for _ in range(20))
        return current() < before - 12 * MIB

    scene.manage(harness)
    # The disk is also open until the first look, which would pass for an answer to the limit.
    wait_for(lambda: not may_write() or "memory.zswap.writeback" not in scene.lc.settings(),
             "it to be kept off the disk")
    before = current()
    with setting(scene.lc.cgroup / "memory.max", str(before + 24 * MIB)):
        wait_for(may_write, "it to open the disk")
        wait_for(has_reserve, "it to make its reserve")


def test_min_holds_against_the_kernels_own_reclaim(harness, scene):
    daemon = scene.manage(harness)
    before = scene.be.mapped_bytes()
    least = daemon.vm("be")["resident_bytes"] // MIB - 16
    daemon.cli("set", "be", "--class", "be", "--min", f"{least}MiB")
    wait_for(lambda: scene.be.settings()["memory.min"] == str(least * MIB), "memory.min")
    wait_for(lambda: scene.be.settings()["memory.swap.max"] != "max", "memory.swap.max")

    with pytest.raises(BlockingIOError):
        (scene.be.cgroup / "memory.reclaim").write_text("1G")
    assert before - scene.be.mapped_bytes() <= 18 * MIB

    daemon.cli("release", "be")
    assert scene.be.settings() == scene.originals[1]


@contextlib.contextmanager
def lagging_stat(harness, memory):
    """Its memory.stat changes every two seconds, as that of a host with many CPUs does."""
    copy = harness.new_directory("stat") / "memory.stat"
    with (memory.cgroup / copy.name).open("rb", 0) as real, copy.open("wb", 0) as stale:
        def flush():
            text = os.pread(real.fileno(), PAGE, 0) + b"padding "
            os.pwrite(stale.fileno(), text.ljust(PAGE // 2, b"0"), 0)

        flush()
        run(["mount", "--bind", copy, real.name])
        try:
            with repeating(flush, 2):
                yield
        finally:
            run(["umount", "--lazy", real.name])


@pytest.mark.parametrize("stat", ["exact", "lagging"])
def test_pool_goes_to_disk_when_the_class_changes(harness, scene, stat):
    if "memory.zswap.writeback" not in scene.lc.settings():
        pytest.skip("this kernel keeps a page in zswap when it reads it")
    # The headroom would ask for as much again as a step does, and more than the pool has.
    daemon = scene.manage(harness, "[policy]\nheadroom = 0%\nheadroom-horizon = 0s\n")
    while (pooled := scene.lc.stat("zswap")) < 10 * MIB:
        daemon.cli("reclaim", "lc", "8MiB")
    written = scene.lc.written_bytes(scene.device)

    # With so many shares, it is the other VM that stands in for a pool that seems stuck.
    daemon.cli("set", "lc", "--class", "be", "--shares", "1000000")
    other = scene.be.written_bytes(scene.device)
    # Nor may the VMs grow by more than it has, as they do when huge pages are made.
    with setting(HUGE_PAGES / "enabled", "never"):
        # In steps, since pages of zeros go even before this pool. They end short of its half,
        # which may be all that can be moved; see docs/kernel-engine.md.
        while scene.lc.stat("zswap") >= 0.8 * pooled:
            budget = used_bytes(daemon) - pooled // 4
            # Anew for each step, which then has all of a lag before it.
            with lagging_stat(harness, scene.lc) if stat == "lagging" else contextlib.nullcontext():
                lower_budget(daemon, budget)
                daemon.cli("budget", "1GiB")
            time.sleep(2)
    other = scene.be.written_bytes(scene.device) - other
    print(f"the other VM wrote {other / MIB:.1f} MiB, for {pooled / MIB:.1f} in the pool")
    assert other < MIB / 2, "write-back was taken to be stuck"
    assert scene.lc.written_bytes(scene.device) - written > pooled / 4
    scene.lc.domain.workload.verify()


@pytest.mark.parametrize("heir", ["successor", "rescue"])
def test_settings_and_pages_come_back_after_a_crash(harness, scene, heir):
    daemon = scene.manage(harness)
    cold = evict_some_of_the_workload(daemon, scene.be)
    daemon.kill()
    assert scene.settings() != scene.originals

    if heir == "rescue":
        run([*daemon.command(), "--rescue"])
    else:
        for domain in scene.domains:
            domain.tag(None)
        daemon.start()
        wait_for(lambda: not daemon.status()["vms"], "the VMs to be let go")
    assert scene.settings() == scene.originals
    assert scene.be.present_share(cold) == 1


def test_cgroup_is_given_up_while_it_is_shared(harness, scene):
    daemon = scene.manage(harness)
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as stranger:
        (scene.be.cgroup / "cgroup.procs").write_text(str(stranger.pid))
        wait_for(lambda: "to itself" in (daemon.vm("be")["engine_limits"] or ""), "the notice")
        assert scene.be.settings() == scene.originals[1]
    wait_for(lambda: scene.be.settings()["memory.zswap.max"] == "0", "it to be taken up again")


def test_cgroup_that_was_shared_at_first_is_taken_up(harness, scene):
    daemon = scene.manage(harness)
    assert daemon.stop() == 0
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as stranger:
        (scene.be.cgroup / "cgroup.procs").write_text(str(stranger.pid))
        daemon.start()
        assert "to itself" in daemon.wait_managed("be")["engine_limits"]
        assert scene.be.settings() == scene.originals[1]
    wait_for(lambda: scene.be.settings()["memory.zswap.max"] == "0", "it to be taken up")
    assert "to itself" not in (daemon.vm("be")["engine_limits"] or "")


def test_zswap_is_named_and_not_switched_on(harness, scene):
    daemon = scene.manage(harness)
    with setting(ZSWAP / "enabled", "N"):
        wait_for(lambda: "zswap is off; switch it on with `vmtier setup`"
                 in (daemon.vm("lc")["engine_limits"] or ""), "the fix")
        assert (ZSWAP / "enabled").read_text() == "N\n"


def test_locked_vm_is_counted_and_left_alone(harness, scene):
    daemon = scene.manage(harness)
    domain = scene.libvirtd.domain("locked", {"class": "be"}, memory_mib=32, qemu=STOCK_QEMU,
                                   memory_backing="<memoryBacking><locked/></memoryBacking>",
                                   start=False)
    domain.virsh("start", "--paused")
    harness.on_close(domain.destroy)
    assert "left alone" in daemon.wait_state("locked", "unmanaged")["reason"]
    status = daemon.status()
    managed = sum(vm["resident_bytes"] + vm["pool_bytes"] for vm in status["vms"] if vm["engine"])
    assert status["host"]["used_bytes"] - managed == pytest.approx(32 * MIB, abs=2 * MIB)
    assert HostMemory(domain).settings()["memory.zswap.max"] == "max"


@pytest.mark.skipif(not HAS_IDLE_TRACKING, reason="without a sampler, reclaim chooses the pages")
def test_written_pages_are_freed_without_the_kernels_reclaim(harness, scene):
    """That would take pages in use too."""
    be = scene.be
    assert be.domain.workload.rewrite().bad == 0
    daemon = scene.manage(harness)
    held, written = be.anonymous_bytes(), be.written_bytes(scene.device)
    reclaimed = be.stat("pgsteal")
    daemon.cli("reclaim", "be", "all")
    wait_for(lambda: be.anonymous_bytes() < held - (FILL_MIB - 2 * HOT_MIB) * MIB
             and daemon.vm("be")["pool_bytes"] < 2 * MIB, "the swap cache to go")

    assert be.written_bytes(scene.device) - written >= (FILL_MIB - HOT_MIB) * MIB
    assert (be.stat("pgsteal") - reclaimed) * PAGE < FILL_MIB // 4 * MIB


@pytest.mark.skipif(not HAS_IDLE_TRACKING, reason="a trace needs a sampler")
def test_what_the_kernel_takes_from_a_be_vm_counts_as_on_disk(harness, scene):
    """Whichever look at the page table finds it gone. A trace looks as it splits huge pages."""
    be = scene.be
    assert be.domain.workload.rewrite().bad == 0
    daemon = scene.manage(harness, base="[kernel]\nscan-cpu-budget = 0.01%\n")
    (be.cgroup / "memory.reclaim").write_text("32M")
    daemon.cli("trace", "be", harness.directory / "trace", "--duration", "1s")

    vm = daemon.vm("be")
    assert vm["evictions_pool"] == 0 and vm["evictions_disk"] * PAGE > 8 * MIB


@pytest.mark.parametrize("daemon_runs", [True, False], ids=["watched", "between-two-looks"])
def test_be_vm_cannot_outgrow_a_slow_swap(harness, scene, daemon_runs):
    be, grower = scene.be, scene.be.domain.new_workload("grower")
    grower.start()
    daemon = scene.manage(harness)
    # Its size swings by more than BE's room, as huge pages are split and filled again.
    scene.lc.domain.tag(None)
    wait_for(lambda: len(daemon.status()["vms"]) == 1, "LC to be let go")
    # What is resident after this takes a write to evict.
    daemon.cli("reclaim", "be", "all")
    assert be.domain.workload.rewrite().bad == 0
    wait_for(lambda: daemon.cli("budget", used_bytes(daemon) * 11 // 10)
             and be.settings()["memory.high"] != "max", "the brake, before the room is gone")
    # Swap's own writes pass any throttle, but not those of its loop device to the disk below.
    disk = harness.directory.stat().st_dev
    number = f"{os.major(disk)}:{os.minor(disk)}"
    (be.cgroup / "io.max").write_text(f"{number} wbps={2 * MIB}")
    if not daemon_runs:
        daemon.process.send_signal(signal.SIGSTOP)
    try:
        # One read, since pages move between the lists while memory.stat is added up.
        with watching(lambda: int((be.cgroup / "memory.current").read_text())) as sizes:
            grower.fill(40, "random")
    finally:
        (be.cgroup / "io.max").write_text(f"{number} wbps=max")
        daemon.process.send_signal(signal.SIGCONT)

    print(f"it grew by {(max(sizes) - sizes[0]) / MIB:.1f} MiB")
    # The budget's room, the brake's, and huge pages that overshoot it.
    assert max(sizes) - sizes[0] < 28 * MIB
    daemon.cli("budget", "1GiB")
    wait_for(lambda: be.settings()["memory.high"] == "max", "the brake to be lifted")
    grower.verify()
    grower.exit()


def test_a_braked_vm_gets_its_pages_back_at_the_exit(harness, scene):
    daemon = scene.manage(harness)
    daemon.cli("reclaim", "be", "all")
    wait_for(lambda: daemon.cli("budget", used_bytes(daemon) * 11 // 10)
             and scene.be.settings()["memory.high"] != "max", "the brake")
    assert daemon.stop() == 0
    assert scene.be.present_share(scene.cold[scene.be]) >= 0.99


def test_guests_have_every_byte(scene):
    for domain in scene.domains:
        domain.workload.verify()
