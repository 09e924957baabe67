# SPDX-License-Identifier: GPL-2.0-or-later
"""Faults that the kernel takes on a VM's behalf: in vhost-net, and in KVM's asynchronous faults.

No signal wakes those threads. Run with --kernel 6.1 too, where vhost-net's is not one of QEMU's.
"""

import contextlib
import ctypes
import os
from pathlib import Path

import pytest

from tests.lib import MIB, PAGE, Image, holds_for, wait_for
from tests.lib.base import is_running, is_stopped
from tests.lib.churn import evicting
from tests.lib.faulty_disk import HANG, FaultyDisk
from tests.lib.fd_store import FdStore
from tests.lib.machine import RAM_MEMFD
from tests.lib.native import NativeVm
from tests.lib.tap import MODULES, Tap

RAM_MIB = 128
# What it takes a QEMU to end, with room for a slow host.
END_SECONDS = 60


def sleepers(prefix, function="handle_userfault"):
    """How many of the host's threads with such a name sleep in that function."""
    count = 0
    for task in Path("/proc").glob("[0-9]*/task/*"):
        with contextlib.suppress(OSError):
            count += ((task / "comm").read_text().startswith(prefix)
                      and function in (task / "stack").read_text())
    return count


def wait_ended(guest):
    wait_for(lambda: guest.process.poll() is not None, "the killed QEMU to end", END_SECONDS)


def read_all_but(guest, addresses):
    maps = Path(f"/proc/{guest.pid}/maps").read_text().splitlines()
    base = int(next(line for line in maps if RAM_MEMFD in line).split("-")[0], 16)
    byte, vector = ctypes.c_char(), ctypes.c_size_t * 2
    read = ctypes.CDLL(None).process_vm_readv  # unlike /proc/PID/mem, it waits for a page
    for address in sorted(set(range(0, RAM_MIB * MIB, PAGE)) - addresses):
        assert read(guest.pid, vector(ctypes.addressof(byte), 1), 1, vector(base + address, 1), 1,
                    0) == 1


def guest_on_vhost_net(harness, daemon):
    tap = Tap(harness)
    guest = harness.guest("guest", daemon, memory_mib=RAM_MIB, image=Image(modules=MODULES),
                          args=tap.arguments, pass_fds=tap.fds)
    tap.hand_over()
    tap.connect(guest)
    tap.echo()
    return tap, guest


def test_vhost_net_loses_no_byte_to_eviction_and_does_not_block_sigkill(harness):
    daemon = harness.daemon()
    tap, guest = guest_on_vhost_net(harness, daemon)
    guest.workload.fill(4)
    with evicting(daemon, "guest", pause_seconds=2) as churn:
        while churn.rounds < 3:
            tap.echo()
    guest.workload.verify()

    daemon.cli("reclaim", "guest", "all")
    daemon.kill()
    wait_for(lambda: tap.knock() or sleepers("vhost"), "vhost-net to wait for a page")
    guest.process.kill()
    try:
        wait_ended(guest)
    finally:
        daemon.start()


@pytest.mark.parametrize("way", ["store", pytest.param("pidfd", marks=pytest.mark.slow)])
def test_a_qemu_that_was_reset_and_killed_ends_once_a_daemon_is_back(harness, way):
    if way == "pidfd" and Path("/proc/sys/kernel/osrelease").read_text().startswith("6.1."):
        pytest.skip("only systemd's store reaches the descriptors of such a process before 6.9")
    daemon = harness.daemon(start=False)
    store = FdStore(harness, daemon) if way == "store" else None
    daemon.start()
    guest = harness.guest("guest", daemon, memory_mib=RAM_MIB)
    guest.workload.fill(16)
    guest.workload.hot(16)
    pages, _ = guest.workload.addresses()
    guest.pause()
    daemon.cli("reclaim", "guest", "all")
    # The reset loads the kernel anew, below 64 MiB. A signal would reach it in a fault of its own.
    read_all_but(guest, {address for address in pages if address >= 64 * MIB})
    daemon.kill()
    guest.resume()
    wait_for(lambda: sleepers("kworker"), "an asynchronous fault to wait")
    with contextlib.suppress(TimeoutError):
        guest.qmp.execute("system_reset", timeout=1)
    wait_for(lambda: sleepers("", "kvm_clear_async_pf"), "the reset to wait for that fault")

    guest.process.kill()
    holds_for(lambda: guest.process.poll() is None, "QEMU cannot end by itself", 2)
    store.start_daemon() if store else daemon.start()
    wait_ended(guest)
    wait_for(lambda: not daemon.status()["vms"], "the VM to leave the list")
    assert not is_running(guest.pid) and not (store and store.names())


def test_a_stalled_vm_leaves_the_kernels_workers_to_the_others(harness):
    """KVM's faults wait in a queue that runs 256 at a time on each CPU."""
    disk = FaultyDisk(harness)
    daemon = harness.daemon(tiers=[disk.path], config="[prefetch]\nenabled = false\n")
    lc, be = (NativeVm(harness, daemon, name, name, 4) for name in ("lc", "be"))
    for vm in lc, be:
        os.sched_setaffinity(vm.process.pid, {min(os.sched_getaffinity(0))})
        vm.fill(2)
        daemon.cli("reclaim", vm.name, "all")
    harness.on_close(disk.heal)  # first, since a VM cannot end before its faults have
    disk.set(read_pace=HANG)
    be.tell("vcpus", 300)
    wait_for(lambda: is_stopped(be.process.pid) or sleepers("kworker") >= 256, "faults to pile up")
    print(f"{sleepers('kworker')} workers wait")

    lc.ask("vcpus", 8, timeout=END_SECONDS)
    assert daemon.vm("lc")["swap_ins_pool"] == 8 and sleepers("kworker") >= 64
    disk.heal()
    be.answer()
    be.verify()
