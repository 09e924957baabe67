# SPDX-License-Identifier: GPL-2.0-or-later
"""Every other test trusts the workload's verdict and the guest's shell, so these test those."""

import os

import pytest

from tests.lib import MIB, Image, wait_for
from tests.lib.image import STOCK_KERNELS
from tests.lib.machine import ram_files


@pytest.fixture(scope="module")
def guest(module_harness):
    return module_harness.guest(vcpus=2, disks=[module_harness.disk(8)],
                                image=Image(programs=["lz4"], files={"/etc/motd": "hello"}))


@pytest.fixture
def workload(guest, request):
    workload = guest.new_workload(request.node.originalname)
    yield workload
    workload.exit()


def overwrite(guest, address, data):
    with ram_files(guest.pid)[0].open("r+b") as ram:
        os.pwrite(ram.fileno(), data, address)


def read_pages(guest, addresses):
    with ram_files(guest.pid)[0].open("rb") as ram:
        return [os.pread(ram.fileno(), 4096, address) for address in addresses]


def test_image_holds_extra_files_and_programs(guest):
    assert guest.run("lz4 -c /etc/motd | lz4 -d") == "hello"
    assert guest.try_run("echo no >&2; exit 3") == (3, "no\n")


def test_every_cpu_is_online(guest):
    assert guest.run("nproc") == "2\n"


def test_no_guest_is_offered_the_instruction_that_tcg_gets_wrong(guest, harness):
    for machine in (guest, harness.libvirtd().domain("plain", memory_mib=128)):
        assert {"cx8", "cx16"} & set(machine.run("cat /proc/cpuinfo").split()) == {"cx8"}


def test_workload_finds_changed_zeroed_and_stale_pages(guest, workload):
    workload.fill(1)
    _, pages = workload.addresses()
    (stale,) = read_pages(guest, pages[:1])
    workload.rewrite()
    assert workload.verify().pages == len(pages) == 256

    overwrite(guest, pages[0], stale)
    overwrite(guest, pages[1], bytes(4096))
    overwrite(guest, pages[2] + 4095, b"\xff")
    assert workload.check().bad == 3
    with pytest.raises(AssertionError, match="bad pages"):
        workload.verify()


def test_hot_set_changes_only_the_pages_that_it_names(guest, workload):
    workload.fill(2)
    _, pages = workload.addresses()
    before = read_pages(guest, pages)
    workload.hot(0.5, first_mib=1, stride=2, write=True)
    wait_for(lambda: workload.counters().operations >= 128, "one pass")
    hot, _ = workload.addresses()
    workload.stop_hot()

    after = read_pages(guest, pages)
    assert [page for page, old, new in zip(pages, before, after) if old != new] == hot
    assert hot == pages[256::2]
    workload.verify()


def test_disk_load_finds_a_disk_that_changes(guest, workload):
    workload.fill(8)
    workload.hot(4, write=True, threads=2)
    workload.disk()
    wait_for(lambda: workload.counters().disk_reads >= 50, "disk reads")
    workload.verify()

    guest.run("dd if=/dev/zero of=/dev/vda bs=1M count=8 oflag=direct")
    wait_for(lambda: workload.counters().bad, "the guest to notice")


def test_kernel_counts_what_the_guest_fills(guest, workload):
    workload.fill(48, "random")
    assert 48 * MIB < guest.resident_bytes() <= 192 * MIB
    assert guest.resident_share(workload.addresses()[1]) == 1


def test_shell_outlives_a_save_a_migration_and_a_reboot(harness):
    source, target = harness.libvirtd(), harness.libvirtd()
    domain = source.domain("wanderer", memory_mib=128, image=Image(kernel=STOCK_KERNELS[0]))
    assert domain.run("uname -r").startswith(STOCK_KERNELS[0] + ".")
    assert os.stat(f"/proc/{domain.pid}").st_uid != 0
    domain.workload.fill(8)
    domain.save()
    domain.restore()
    domain.workload.verify()
    domain.migrate(target)
    domain.workload.verify()
    domain.reboot()
    assert domain.try_run("workload main counters")[0] == 1
