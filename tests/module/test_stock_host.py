# SPDX-License-Identifier: GPL-2.0-or-later
"""vmtierd with the module, on Debian's kernel and Debian's QEMU. The tests share one domain."""

import collections
import contextlib
import json
import os
import time
from pathlib import Path

import pytest

from bench.lib.swap import HUGE_PAGES, ZSWAP, setting
from tests.lab.stock import CONFIG, swap_partition
from tests.lib import MIB, PAGE, STOCK_QEMU, wait_for
from tests.lib.base import holds_for
from tests.lib.churn import repeating
from tests.lib.host_memory import HostMemory
from tests.lib.sampling import recall_and_precision
from tests.module import interface

DENSE_MIB, SPARSE_MIB, COLD_MIB = 24, 48, 32
REGION = 2 * MIB
KHUGEPAGED = HUGE_PAGES / "khugepaged"


class Scene:
    """Its guest has a dense hot range, one with a hot page in eight, and a cold one."""

    def __init__(self, harness):
        stack = contextlib.ExitStack()
        harness.on_close(stack.close)
        self.device = stack.enter_context(swap_partition(harness))
        # As `vmtier setup` leaves them.
        stack.enter_context(setting(Path("/proc/sys/vm/page-cluster"), "0"))
        stack.enter_context(setting(KHUGEPAGED / "max_ptes_swap", "0"))
        self.libvirtd = harness.libvirtd(system=True)
        self.domain = self.libvirtd.domain(
            "vm", memory_mib=256, qemu=STOCK_QEMU, memory_backing="",
            devices="<video><model type='vga' vram='16384'/></video>")
        self.memory = HostMemory(self.domain)
        # The first takes the pages that the boot has left scattered.
        self.cold, self.dense = map(self.domain.new_workload, ("cold", "dense"))
        self.sparse = self.domain.workload
        self.cold.fill(COLD_MIB)
        self.sparse.fill(SPARSE_MIB)
        self.dense.fill(DENSE_MIB)
        self.sparse.hot(SPARSE_MIB / 8, stride=8, pause_ms=200)
        self.dense.hot(DENSE_MIB, pause_ms=200)
        self.dense_pages = self.dense.addresses()[0]
        self.sparse_hot, self.sparse_cold = self.sparse.addresses()
        self.cold_pages = self.cold.addresses()[1]

    def manage(self, harness, config=CONFIG, vm_class="lc"):
        daemon = harness.daemon("1GiB", libvirtd=self.libvirtd, tiers=[], config=config)
        harness.on_close(lambda: daemon.running and daemon.stop())
        daemon.cli("set", "vm", "--class", vm_class)
        assert daemon.wait_managed("vm")["engine"] == "kernel"
        return daemon

    def swap_ins(self):
        return self.memory.stat("workingset_refault_anon")


@pytest.fixture(scope="module")
def scene(module_harness):
    return Scene(module_harness)


def whole_regions(pages):
    """One page of each 2 MiB that is nearly all among these."""
    counts = collections.Counter(address // REGION for address in pages)
    return [region * REGION for region, count in counts.items() if count >= 480]


def sampler_of(daemon):
    vm = daemon.find_vm("vm")
    return vm and (vm["sampler"], vm["sampler_source"])


def finding(daemon, name):
    findings = json.loads(daemon.cli("doctor", "--json", check=False).stdout)["findings"]
    return next(finding for finding in findings if finding["name"] == name)


def test_a_running_domain_is_managed_without_a_monitor_command(harness, scene):
    daemon = scene.manage(harness)
    vm = daemon.vm("vm")

    assert sampler_of(daemon) == ("ept", "module")
    assert vm["engine_limits"] is None or vm["engine_limits"].startswith("What zswap turns down")
    assert vm["ram_bytes"] == 256 * MIB
    assert "ept (host module)" in daemon.cli("status", "vm").stdout
    assert "host module" in finding(daemon, "sampler")["detail"]
    assert "custom monitor" not in scene.domain.virsh("dominfo")
    assert vm["huge_bytes"] == pytest.approx(scene.memory.stat("anon_thp"), abs=32 * MIB)

    # From here on the test uses the monitor itself.
    assert scene.memory.base and "custom monitor" in scene.domain.virsh("dominfo")


def test_sparse_huge_pages_are_split_and_dense_ones_stay(harness, scene):
    memory = scene.memory
    dense, sparse = whole_regions(scene.dense_pages), whole_regions(
        scene.sparse_hot + scene.sparse_cold)
    assert len(dense) * REGION >= DENSE_MIB * MIB / 2 and memory.huge_share(dense + sparse) == 1
    scene.cold.hot(COLD_MIB, step_ms=200)
    daemon = scene.manage(harness, vm_class="be")
    # The two ranges alone take this, and the guest's kernel needs some too.
    budget = (DENSE_MIB + SPARSE_MIB) * MIB - 12 * MIB
    daemon.cli("budget", budget)
    wait_for(lambda: daemon.status()["host"]["used_bytes"] <= budget, "the budget to be met")
    wait_for(lambda: memory.huge_share(dense) >= 0.9, "the dense ones to be joined again")
    print(daemon.cli("status", "vm").stdout)

    seconds, start, touches = 30, time.monotonic(), scene.cold.counters().operations
    time.sleep(10)  # That command has swapped pages in by itself.
    swap_ins = scene.swap_ins()
    holds_for(lambda: memory.guest_bytes() <= 1.03 * budget, "the budget holds", seconds)
    swap_ins = (scene.swap_ins() - swap_ins) / seconds
    huge, vm = memory.huge_share(dense), daemon.vm("vm")
    present = [memory.present_share(pages) for pages in (scene.sparse_hot, scene.sparse_cold)]
    touches = (scene.cold.counters().operations - touches) / (time.monotonic() - start)
    print(f"{swap_ins:.1f} swap-ins a second for {touches:.1f} cold touches; {huge:.0%} of the "
          f"dense range is huge, {vm['huge_bytes'] // MIB} MiB in all; of the sparse range "
          f"{present[0]:.0%} of the hot pages and {present[1]:.0%} of the cold are resident")
    assert huge >= 0.9 and vm["huge_bytes"] >= 0.9 * len(dense) * REGION
    assert present[0] >= 0.99 and present[1] < 0.75
    assert swap_ins <= 2 * touches

    scene.cold.stop_hot()
    daemon.cli("budget", "1GiB")
    wait_for(lambda: memory.huge_share(sparse) == 1, "the sparse ones to be joined again")
    for workload in scene.cold, scene.sparse, scene.dense:
        workload.verify()


def test_the_sampler_finds_a_hot_set_interleaved_at_4_kib(harness, scene, tmp_path):
    # This leaves every page small, and has none joined again.
    stack = contextlib.ExitStack()
    harness.on_close(stack.close)
    stack.enter_context(setting(KHUGEPAGED.parent / "enabled", "never"))
    daemon = scene.manage(harness)
    daemon.cli("reclaim", "vm", "all")
    scene.sparse.verify()
    for write in (False, True):
        scene.sparse.hot(4, first_mib=write / 256, stride=2, write=write)
        recall, precision = recall_and_precision(daemon, scene.domain, tmp_path / "trace")
        print(f"write={write}: recall {recall:.4f}, precision {precision:.4f}")
        assert recall >= 0.99 and precision >= 0.95
    heats = [cell["heat"] for cell in json.loads(daemon.cli("map", "vm", "--json").stdout)["cells"]]
    assert len(set(heats) - {None}) > 1


def test_pages_that_only_qemu_touches_do_not_bounce(harness, scene):
    def touch():
        if scene.memory.present_share(pages) < 0.5:
            bounces.append(time.monotonic())
        for address in pages:
            os.pread(ram.fileno(), 1, scene.memory.base + address)

    first, *others = whole_regions(scene.cold_pages)
    pages, bounces = range(first, first + 64 * PAGE, PAGE), []
    daemon = scene.manage(harness, CONFIG.replace("[policy]", "[policy]\nidle-after = 3s\n"
                                                  "idle-swap-in-limit = 100%"))
    # A read of this file goes through QEMU's page table, as QEMU and vhost do.
    with (scene.memory.process / "mem").open("rb", 0) as ram, repeating(touch, 0.3):
        wait_for(lambda: bounces, "idle-after to take them")
        wait_for(lambda: time.monotonic() - bounces[-1] > 40, "them to be left alone")
    print("evicted after", [round(at - bounces[0]) for at in bounces], "seconds")
    assert len(bounces) <= 8
    assert scene.memory.present_share(others) < 0.2
    assert daemon.vm("vm")["compressed_bytes"] > COLD_MIB * MIB / 2


@pytest.mark.parametrize("most", ["0", "64"])
def test_khugepaged_reads_nothing_back_or_is_named(harness, scene, most):
    daemon = scene.manage(harness)
    with setting(KHUGEPAGED / "max_ptes_swap", most):
        wait_for(lambda: ("khugepaged" in (daemon.vm("vm")["engine_limits"] or ""))
                 == (most != "0"), "status to say how it is")
        daemon.cli("reclaim", "vm", "all")
        # All but a few pages of one region come back, as the guest's use would bring them.
        first = whole_regions(scene.cold_pages)[0]
        few = sorted(page for page in scene.cold_pages if page >= first)[:32]
        assert scene.memory.present_share(few) == 0
        with (scene.memory.process / "mem").open("r+b", 0) as ram:
            at, end = scene.memory.base + few[-1] + PAGE, scene.memory.base + first + REGION
            os.pwrite(ram.fileno(), os.pread(ram.fileno(), end - at, at), at)
        with setting(KHUGEPAGED / "scan_sleep_millisecs", "50"):
            goal = int((KHUGEPAGED / "full_scans").read_text()) + 2
            wait_for(lambda: int((KHUGEPAGED / "full_scans").read_text()) >= goal, "khugepaged")
        # Before the setting is put back: khugepaged has just been woken.
        assert scene.memory.present_share(few) == (most != "0")


def test_zswap_at_its_own_cap_is_named(harness, scene):
    def is_named():
        return "max_pool_percent" in (daemon.vm("vm")["engine_limits"] or "")

    daemon = scene.manage(harness)
    daemon.cli("reclaim", "vm", "all")
    assert not is_named()
    with setting(ZSWAP / "max_pool_percent", "1"):
        wait_for(is_named, "status to name the cap")
    wait_for(lambda: not is_named(), "the notice to go")


def test_without_the_module_the_kernel_chooses_and_splits_only_its_victims(harness, scene):
    scene.cold.verify()
    daemon = scene.manage(harness)
    wait_for(lambda: scene.memory.huge_share(scene.cold_pages + scene.dense_pages) > 0.8,
             "huge pages to be joined")
    interface.unload()
    wait_for(lambda: sampler_of(daemon) == ("none", None), "the daemon to do without")
    assert "vmtier-dkms" in wait_for(lambda: daemon.vm("vm")["engine_limits"], "the notice")
    assert "heat map" in finding(daemon, "sampler")["detail"]

    def figures():
        return [scene.memory.stat("anon_thp"), scene.memory.stat("zswapped"),
                scene.memory.written_bytes(scene.device)]

    before = figures()
    daemon.cli("reclaim", "vm", "16MiB")
    huge, pooled, written = (now - then for now, then in zip(figures(), before))
    print(f"{-huge // MIB} of {before[0] // MIB} MiB split; {pooled // MIB} MiB in zswap, "
          f"{written / MIB:.1f} on disk")
    assert -huge <= 48 * MIB < before[0]
    # Without memory.zswap.writeback a few huge pages get through; see docs/kernel-engine.md.
    assert written < (12 if "zswap turns down" in daemon.vm("vm")["engine_limits"] else 4) * MIB

    interface.load()
    wait_for(lambda: sampler_of(daemon) == ("ept", "module"), "the module to be taken up")


def test_the_guest_has_every_byte(scene):
    for workload in scene.cold, scene.sparse, scene.dense:
        workload.verify()
    scene.domain.destroy()


def test_a_stock_qemu_with_shared_ram_is_not_tainted_either(harness, scene):
    domain = scene.libvirtd.domain("shared", {"class": "be"}, memory_mib=64, qemu=STOCK_QEMU,
                                   start=False)
    domain.virsh("start", "--paused")
    daemon = harness.daemon(libvirtd=scene.libvirtd, tiers=[])

    assert "stock QEMU" in daemon.wait_managed("shared")["engine_reason"]
    assert "custom monitor" not in domain.virsh("dominfo")


def test_the_pager_samples_through_the_module(harness, tmp_path):
    daemon = harness.daemon("4GiB")
    guest = harness.guest("vm", daemon, "class=be", memory_mib=160)
    guest.workload.fill(16)
    guest.workload.hot(4, stride=2)
    interface.unload()
    wait_for(lambda: sampler_of(daemon) == ("refault", None), "the daemon to do without")
    interface.load()
    wait_for(lambda: sampler_of(daemon) == ("ept", "module"), "the module to be taken up")

    recall, precision = recall_and_precision(daemon, guest, tmp_path / "trace")
    print(f"recall {recall:.4f}, precision {precision:.4f}")
    assert recall >= 0.99 and precision >= 0.95
    daemon.cli("reclaim", "vm", "all")
    guest.workload.verify()
