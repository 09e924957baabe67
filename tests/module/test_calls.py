# SPDX-License-Identifier: GPL-2.0-or-later
"""The module's calls on Debian's QEMU, whose guest is a loop that writes to every other page."""

import contextlib
import errno
import gzip
import os
import struct
from pathlib import Path

import pytest

from bench.lib.swap import HUGE_PAGES, setting
from tests.lib import MIB, PAGE, wait_for
from tests.lib.churn import repeating
from tests.module import interface
from tests.module.interface import GET_SLOTS, MAX_FRAMES, MAX_SLOTS, SCAN, Module, copy_descriptor
from tests.module.loop_vm import END, FIRST, FRAMES, RAM_MIB, Vm

ALL = (1 << FRAMES) - 1
EVERY_OTHER = ALL // 3


@pytest.fixture
def module():
    with contextlib.closing(Module()) as module:
        yield module


@pytest.fixture
def vm(harness):
    with setting(HUGE_PAGES / "enabled", "never"):
        vm = Vm(harness)
        vm.run_a_lap()
        yield vm


@contextlib.contextmanager
def scanning(module, vm, expected_errors=()):
    """Scans all of the VM and lists its slots, without a pause. Yields the outcomes so far."""
    def scan():
        try:
            module.scan(vm.fd, vm.base, RAM_MIB * MIB // PAGE)
            module.slots(vm.fd)
            outcomes.append(0)
        except OSError as error:
            assert error.errno in expected_errors
            outcomes.append(error.errno)

    outcomes = []
    with repeating(scan, 0):
        wait_for(lambda: outcomes, "a scan")
        yield outcomes


def test_the_checked_kernel_checks():
    if "host-module-checked" not in os.environ["VMTIER_HOST_MODULE"]:
        pytest.skip("this is one of Debian's kernels")
    assert b"CONFIG_KASAN=y" in gzip.decompress(Path("/proc/config.gz").read_bytes())
    assert "debug_locks: 1" in " ".join(Path("/proc/lockdep_stats").read_text().split())


def test_scan_finds_and_clears_exactly_the_touched_frames(module, vm):
    module.scan(vm.fd, vm.base + FIRST, FRAMES)
    vm.run_a_lap()
    vm.qmp.execute("stop")
    half = ALL >> FRAMES // 2

    assert module.scan(vm.fd, vm.base + FIRST, FRAMES, half) == (EVERY_OTHER & half, 0)
    assert module.scan(vm.fd, vm.base + FIRST, FRAMES) == (EVERY_OTHER & ~half, 0)
    assert module.scan(vm.fd, vm.base + FIRST, FRAMES) == (0, 0)


def test_a_huge_page_answers_for_all_its_frames(harness, module):
    with setting(HUGE_PAGES / "enabled", "always"):
        vm = Vm(harness, "-mem-prealloc")
        vm.run_a_lap()
    vm.qmp.execute("stop")

    # Only frames that the guest never touches are asked about.
    assert module.scan(vm.fd, vm.base + FIRST, FRAMES, EVERY_OTHER << 1) == (EVERY_OTHER << 1, ALL)
    assert module.scan(vm.fd, vm.base + FIRST, FRAMES) == (0, ALL)


def test_slots_agree_with_the_monitor(module, vm):
    ram = [slot for slot in module.slots(vm.fd) if slot[0] < RAM_MIB * MIB]

    assert all(host == vm.base + guest for guest, host, _ in ram)
    assert ram[0][0] == 0 and ram[-1][0] + ram[-1][2] == RAM_MIB * MIB


def test_wrong_descriptors_are_refused(harness, module, vm):
    named_alike = harness.directory / "kvm-vm"
    named_alike.touch()
    wrong = [os.open("/dev/kvm", os.O_RDWR), os.open(named_alike, os.O_RDONLY),
             os.memfd_create("kvm-vm"), os.eventfd(0), os.open(f"/proc/self/fd/{vm.fd}", os.O_PATH),
             copy_descriptor(vm.process.pid, "anon_inode:kvm-vcpu")]
    for fd in (-1, 1 << 20, module.fd, *wrong):
        for call in (lambda: module.scan(fd, vm.base, 64), lambda: module.slots(fd)):
            with pytest.raises(OSError) as refusal:
                call()
            assert refusal.value.errno == errno.EBADF
    for fd in wrong:
        os.close(fd)


def test_requests_are_bounded(module, vm):
    def scan(frames, address, bits=8):
        return module.error_of(SCAN, struct.pack("iIQQQ", vm.fd, frames, address, bits, 0))

    assert [scan(0, vm.base), scan(MAX_FRAMES + 1, vm.base), scan(2**32 - 1, vm.base),
            scan(1, vm.base + 1), scan(1, 2**64 - PAGE), scan(2, 2**63)] == ["EINVAL"] * 6
    assert scan(1, vm.base) == "EFAULT"
    assert module.error_of(GET_SLOTS, struct.pack("iIQ", vm.fd, MAX_SLOTS + 1, 8)) == "EINVAL"
    assert module.error_of(GET_SLOTS, struct.pack("iIQ", vm.fd, 1, 8)) == "EFAULT"
    assert module.error_of(0xba99, b"") == "ENOTTY"
    # Neither QEMU's own memory nor none at all is an error.
    assert module.scan(vm.fd, 0, MAX_FRAMES) == (0, 0)
    assert module.scan(vm.fd, vm.base + END + PAGE, 65) == (0, 0)


def test_every_call_needs_cap_sys_admin(module, vm):
    assert interface.PATH.stat().st_mode & 0o777 == 0o600
    if (child := os.fork()) == 0:
        os.setuid(65534)
        os._exit(module.error_of(GET_SLOTS, struct.pack("iIQ", vm.fd, 0, 0)) != "EPERM")
    assert os.waitpid(child, 0)[1] == 0


def test_vm_is_killed_during_a_scan(harness, module):
    def vm_count():
        return int(Path("/sys/module/kvm_amd/refcnt").read_text()) if modular else 0

    modular = Path("/sys/module/kvm_amd/refcnt").exists()
    before = vm_count()
    for _ in range(3):
        with type(harness)() as inner:
            vm = Vm(inner)
            vm.run_a_lap()
            with scanning(module, vm, [errno.ESRCH]) as outcomes:
                vm.kill()
                wait_for(lambda: outcomes[-1] == errno.ESRCH, "scans to be refused")
    wait_for(lambda: vm_count() == before, "the module to have kept no VM", 60)


def test_vm_migrates_during_a_scan(harness, module, vm):
    address = f"unix:{harness.directory}/migration"
    target = Vm(harness, "-incoming", address)
    with scanning(module, vm), scanning(module, target):
        vm.qmp.execute("migrate-set-parameters", {"downtime-limit": 100000})
        vm.qmp.execute("migrate", {"uri": address})
        wait_for(lambda: target.qmp.execute("query-status")["running"], "the arrival")
    seen = 0

    def has_seen_all():
        """A page that the TLB still holds from before a scan sets no bit in that lap."""
        nonlocal seen
        target.run_a_lap()
        seen |= module.scan(target.fd, target.base + FIRST, FRAMES)[0]
        return seen & EVERY_OTHER == EVERY_OTHER

    wait_for(has_seen_all, "the target's hot pages to be seen")


def test_slots_change_during_a_scan(module, vm):
    with scanning(module, vm):
        for index in range(4):
            count = len(module.slots(vm.fd))
            vm.ask(f"object_add memory-backend-ram,id=m{index},size=128M")
            vm.ask(f"device_add pc-dimm,memdev=m{index}")
            assert len(module.slots(vm.fd)) == count + 1
        # The firmware deletes and makes the slots of RAM many times over.
        for _ in range(2):
            vm.qmp.execute("system_reset")
            vm.qmp.wait_event("RESET")
            vm.run_a_lap()


def test_unloading_during_a_scan(vm):
    for _ in range(3):
        with contextlib.closing(Module()) as module:
            with scanning(module, vm, [errno.ENOTTY]) as outcomes:
                interface.unload()
                wait_for(lambda: outcomes[-1] == errno.ENOTTY, "scans to be refused")
        interface.load()
    vm.run_a_lap()
