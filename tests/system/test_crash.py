# SPDX-License-Identifier: GPL-2.0-or-later
"""kill -9 at every step, and at any moment, loses nothing and leaves no VM hanging."""

import itertools
import signal
import threading
from pathlib import Path

import pytest

from tests.lib import MIB, wait_for
from tests.lib.crash import CRASH_DAEMON, CrashScene, crash_points
from tests.lib.native import EVERY_PAGE, NativeVm


@pytest.fixture(scope="module")
def scene(module_harness):
    return CrashScene(module_harness)


# The store's unit tests crash at all of its points; these are the ones that meet the pager's work.
# test_huge.py has those of huge pages.
STORE_POINTS = ["store-staged", "store-object-half-written", "store-index-before",
                "store-index-after", "store-write-back-written", "store-move-written",
                "store-span-trimmed", "store-recovering"]


@pytest.mark.parametrize("point", [point for point in crash_points()
                                   if point in STORE_POINTS
                                   or not point.startswith(("store-", "huge-"))])
def test_a_crash_at(scene, point):
    daemon = scene.daemon
    steps = itertools.cycle([
        scene.evict, scene.visit, lambda: scene.release("lc"), lambda: scene.wait_managed("lc"),
        scene.drain, lambda: scene.release("be"), lambda: scene.wait_managed("be")])

    def step_until_dead():
        next(steps)()
        return not daemon.running

    daemon.kill()
    daemon.start(env={"VMTIER_CRASH_AT": f"{point}:1"}, wait=False)
    for vm in scene.vms:
        vm.churn()
    try:
        wait_for(step_until_dead, f"the daemon to reach {point}")
        assert daemon.process.returncode == -signal.SIGKILL
    finally:
        daemon.restart()
    for vm in scene.vms:
        vm.stop()
        vm.verify()
        daemon.cli("set", vm.name, "--class", vm.name)
        assert not daemon.wait_managed(vm.name)["alarm"]


@pytest.mark.parametrize("point", ["fault-read", "restore-loaded"])
def test_h3_a_fault_that_the_dead_daemon_had_read_is_served(harness, point):
    daemon = harness.daemon(binary=CRASH_DAEMON)
    vm = NativeVm(harness, daemon, "vm")
    vm.fill(1)
    daemon.cli("reclaim", "vm", "all")
    daemon.restart(env={"VMTIER_CRASH_AT": f"{point}:1"})
    daemon.wait_managed("vm")
    vm.tell("check", 0, EVERY_PAGE)
    daemon.process.wait()
    daemon.start()
    assert vm.answer().bad == 0


def test_h3_a_guest_survives_a_crash_at_each_step_of_evict_and_restore(harness):
    daemon = harness.daemon(binary=CRASH_DAEMON)
    guest = harness.guest("guest", daemon, memory_mib=160)
    guest.workload.fill(8)
    guest.workload.hot(2, write=True)
    for point in crash_points():
        if not point.startswith(("evict-", "restore-", "fault-")):
            continue

        def evict_until_dead():
            daemon.cli("reclaim", "guest", "all", check=False)
            return not daemon.running

        daemon.kill()
        daemon.start(env={"VMTIER_CRASH_AT": f"{point}:20"}, wait=False)
        wait_for(evict_until_dead, f"the daemon to reach {point}")
        daemon.start()
        assert guest.workload.rewrite().bad == 0, point
    guest.workload.verify()


def test_h4_recovery_needs_no_qmp_while_qemu_holds_its_lock_in_a_fault(harness):
    libvirtd = harness.libvirtd()
    daemon = harness.daemon(libvirtd=libvirtd)
    domain = libvirtd.domain("guest", {"class": "be"}, memory_mib=160)
    daemon.wait_managed("guest")
    domain.workload.fill(8)
    domain.virsh("suspend")
    daemon.cli("reclaim", "guest", "all")
    assert domain.resident_bytes() < MIB
    daemon.kill()

    # The monitor reads guest memory on QEMU's main thread, which holds the big lock.
    reader = threading.Thread(target=domain.virsh, args=[
        "qemu-monitor-command", "--hmp", "sum 0x1000000 0x1000000"])
    reader.start()
    wait_for(lambda: "handle_userfault" in Path(f"/proc/{domain.pid}/wchan").read_text(),
             "QEMU's main thread to wait in a fault")
    daemon.start()
    daemon.wait_managed("guest")
    reader.join()
    domain.virsh("resume")
    domain.workload.verify()
