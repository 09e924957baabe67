# SPDX-License-Identifier: GPL-2.0-or-later
"""LC VMs that would outgrow the host's RAM or a NUMA node's. Only the lab host may run so short."""

import os
import re
from pathlib import Path

import pytest

from bench.lib.swap import setting, vmstat
from tests.lib import MIB, PAGE, wait_for
from tests.lib.cgroup import CpusetCgroup
from tests.lib.native import NativeVm

pytestmark = pytest.mark.skipif(os.environ.get("VMTIER_LAB") != "emulated",
                                reason="it needs the lab host; add --kernel lab")


def grow_together(vms, mib):
    kills = vmstat("oom_kill")
    for vm in vms:
        vm.grow(mib, "random")
    for vm in vms:
        wait_for(lambda: vm.counters().pages == mib * MIB // PAGE, f"{vm.name} to get its memory")
    for vm in vms:
        vm.verify()
    assert vmstat("oom_kill") == kills


def pages_by_node(vm):
    maps = Path(f"/proc/{vm.process.pid}/numa_maps").read_text()
    lines = "".join(line for line in maps.splitlines() if "memory-backend-memfd" in line)
    return {int(node): int(count) for node, count in re.findall(r"N(\d+)=(\d+)", lines)}


def bound_vms(harness, names, mib):
    cgroup = CpusetCgroup(harness, "node1")
    cgroup.bind(1)
    daemon = harness.daemon("2GiB")
    vms = [NativeVm(harness, daemon, name, "lc", mib, attach=False) for name in names]
    for vm in vms:
        cgroup.add(vm.process.pid)
        vm.ask("attach")
        daemon.wait_managed(vm.name)
    return daemon, vms


def test_lc_vms_wait_at_the_hosts_last_reserve(harness):
    daemon = harness.daemon("64MiB")
    vms = [NativeVm(harness, daemon, name, "lc", 192) for name in "ab"]
    available = int(re.search(r"MemAvailable:\s*(\d+)", Path("/proc/meminfo").read_text())[1])
    # Huge pages are the quickest way to take RAM away.
    with setting(Path("/proc/sys/vm/nr_hugepages"), str((available // 1024 - 200) // 2)):
        # The daemon has less of the CPU than the VMs, as when they have many vCPUs.
        for task in os.listdir(f"/proc/{daemon.pid}/task"):
            if Path(f"/proc/{task}/comm").read_text() == "evictor\n":
                os.setpriority(os.PRIO_PROCESS, int(task), 10)
        grow_together(vms, 192)
    assert sum(daemon.vm(name)["throttled_faults"] for name in "ab") > 0


def all_pages_by_node(vm, mib):
    """Only mapped pages count, and sampling or a join may unmap some at any time."""
    def count():
        vm.verify()
        pages = pages_by_node(vm)
        return sum(pages.values()) >= mib * MIB // PAGE and pages

    return wait_for(count, "all of its pages to be mapped")


def test_pages_land_on_the_node_that_the_vm_is_bound_to(harness):
    daemon, (vm,) = bound_vms(harness, ["bound"], 16)
    vm.fill(8)
    vm.fill(8, "random")
    assert all_pages_by_node(vm, 16) == {1: 16 * MIB // PAGE}

    daemon.cli("reclaim", "bound", "all")
    vm.verify()
    assert all_pages_by_node(vm, 16) == {1: 16 * MIB // PAGE}

    daemon.cli("reclaim", "bound", "all")
    daemon.cli("release", "bound")
    vm.verify()
    assert all_pages_by_node(vm, 16) == {1: 16 * MIB // PAGE}


def test_vms_that_are_bound_to_a_node_share_what_it_has(harness):
    daemon, vms = bound_vms(harness, "ab", 160)
    grow_together(vms, 160)

    assert all(set(pages_by_node(vm)) <= {1} for vm in vms)
    assert sum(vm["disk_bytes"] for vm in daemon.status()["vms"]) >= 64 * MIB
