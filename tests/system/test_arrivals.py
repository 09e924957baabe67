# SPDX-License-Identifier: GPL-2.0-or-later
"""Domains that are restored or migrated onto a host whose budget is already in use."""

import contextlib
import os
import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.lib import MIB, STOCK_QEMU, memfd_bytes, wait_for
from tests.lib.base import is_stopped
from tests.lib.cgroup import MemoryCgroup
from tests.lib.churn import stored_bytes, swap_ins, watching, watching_size
from tests.lib.faulty_disk import FaultyDisk
from tests.lib.machine import ram_files
from tests.lib.native import NativeVm

DATA_AT = 16 * MIB


def data_of(name, mib):
    return random.Random(name).randbytes(MIB) * mib


def loaded_domain(libvirtd, name, mib, vm_class="lc", **options):
    """Paused, with data that does not compress. It spends no time on booting."""
    domain = libvirtd.domain(name, memory_mib=512, start=False, **options)
    domain.virsh("start", "--paused")
    (memfd,) = ram_files(domain.pid)
    with memfd.open("r+b") as ram:
        os.pwrite(ram.fileno(), data_of(name, mib), DATA_AT)
    domain.tag({"class": vm_class})
    return domain


def verify(domain, mib):
    path = domain.directory / "contents"
    assert "return" in domain.qmp("pmemsave", {"val": DATA_AT, "size": mib * MIB,
                                               "filename": str(path)})
    assert path.read_bytes() == data_of(domain.name, mib)
    path.unlink()


def held_bytes(libvirtd):
    """The guest RAM of all its QEMUs, from the moment that each starts."""
    total = 0
    for path in libvirtd.pid_dir.glob("*.pid"):
        with contextlib.suppress(OSError, AssertionError, ValueError):
            total += memfd_bytes(int(path.read_text()))
    return total


def full_host(harness, libvirtd, budget_mib, **options):
    """A daemon, and a BE VM that uses nearly all of its budget."""
    daemon = harness.daemon(budget_mib * MIB, libvirtd=libvirtd, **options)
    native = NativeVm(harness, daemon, "native", "be", budget_mib)
    native.fill(budget_mib - 8, "random")
    return daemon, native


def test_holes_stay_holes(harness):
    here, there = harness.libvirtd(), harness.libvirtd()
    daemons = [harness.daemon("4GiB", libvirtd=libvirtd) for libvirtd in (here, there)]
    domain = here.domain("guest", {"class": "lc"}, memory_mib=1024)
    domain.workload.fill(32)
    daemons[0].wait_managed("guest")
    most = 1.2 * domain.resident_bytes()
    assert most < 256 * MIB

    with watching_size(domain) as sizes:
        domain.virsh("dump", "--live", "--file", domain.directory / "dump")
        domain.virsh("dump", "--memory-only", "--file", domain.directory / "dump")
        domain.save()
    assert max(sizes) <= most + 32 * MIB
    domain.restore()
    assert domain.resident_bytes() <= most

    daemons[0].wait_managed("guest")
    domain.virsh("dump", "--live", "--file", domain.directory / "dump")
    wait_for(lambda: domain.resident_bytes() <= most, "the last holes to open again", 5)
    domain.migrate(there)
    assert domain.resident_bytes() <= most
    daemons[1].wait_managed("guest")
    domain.workload.verify()


def migrate(source, target, capability):
    for qmp, command in (target.qmp, "migrate-incoming"), (source.qmp, "migrate"):
        qmp.execute("migrate-set-capabilities",
                    {"capabilities": [{"capability": capability, "state": True}]})
        qmp.execute(command, {"uri": f"unix:{target.directory}/migration.sock"})


def test_holes_stay_holes_in_postcopy(harness):
    source = harness.guest("source", harness.daemon(), memory_mib=1024)
    target = harness.guest("target", harness.daemon(), memory_mib=1024, wait=False,
                           args=["-incoming", "defer"])
    source.workload.fill(32)
    left = source.resident_bytes()
    source.qmp.execute("migrate-set-parameters", {"max-bandwidth": MIB})
    migrate(source, target, "postcopy-ram")
    source.qmp.execute("migrate-start-postcopy")
    # These are holes that the guest touches before or after their turn.
    target.workload.fill(8)
    wait_for(lambda: source.qmp.execute("query-migrate")["status"] == "completed", "the migration")
    target.workload.fill(8)

    assert source.qmp.execute("query-migrate")["ram"]["postcopy-requests"] > 0
    assert target.resident_bytes() <= 1.2 * left + 16 * MIB
    target.workload.verify()


@pytest.mark.parametrize("way", ["migration", "restore"])
def test_room_is_made_as_a_domain_arrives(harness, way):
    here, there = harness.libvirtd(), harness.libvirtd()
    domain = loaded_domain(here if way == "migration" else there, "guest", 192)
    if way == "restore":
        domain.save()
    daemon, native = full_host(harness, there, 256)

    with watching(lambda: held_bytes(there) + native.resident_bytes()) as sizes:
        domain.migrate(there) if way == "migration" else domain.restore()
        daemon.wait_managed("guest")
    print(f"peak: {max(sizes) / MIB:.0f} MiB")
    assert max(sizes) <= 1.1 * 256 * MIB
    verify(domain, 192)
    native.verify()


def test_a_domain_on_a_stock_qemu_counts_as_it_arrives(harness):
    libvirtd = harness.libvirtd()
    domain = libvirtd.domain("guest", {"class": "lc"}, memory_mib=256, qemu=STOCK_QEMU,
                             memory_backing="")
    domain.workload.fill(96)
    domain.save()
    daemon, native = full_host(harness, libvirtd, 256)
    domain.restore()

    assert stored_bytes(daemon, "native") >= 96 * MIB
    domain.workload.verify()


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can make the cgroup")
def test_all_guests_of_an_overcommitted_host_resume_at_once(harness):
    host = MemoryCgroup(harness, "host")
    libvirtd = harness.libvirtd()
    domains = [loaded_domain(libvirtd, f"guest{number}", 400, vm_class)
               for number, vm_class in enumerate(["lc", "be", "lc", "be"])]
    for domain in domains:
        domain.save()
    host.add(libvirtd.process.pid)
    host.limit(1024 * MIB)
    daemon = harness.daemon("4GiB", libvirtd=libvirtd)

    with ThreadPoolExecutor(len(domains)) as pool:
        list(pool.map(lambda domain: domain.restore(), domains))
    for domain in domains:
        daemon.wait_managed(domain.name)
    assert host.oom_kills() == 0
    for domain in domains:
        verify(domain, 400)


def test_an_arrival_that_a_dead_daemon_left_stopped_goes_on(harness):
    libvirtd = harness.libvirtd()
    domain = loaded_domain(libvirtd, "guest", 192)
    domain.save()
    disk = FaultyDisk(harness)
    daemon, native = full_host(harness, libvirtd, 256, tiers=[disk.path])
    harness.on_close(disk.heal)
    disk.set(write_pace=8 * MIB)

    with ThreadPoolExecutor(1) as pool:
        restored = pool.submit(domain.restore)
        wait_for(lambda: (daemon.find_vm("guest") or {}).get("held_back"), "it to be held back")
        wait_for(lambda: is_stopped(domain.pid), "its QEMU to be stopped")
        disk.heal()
        daemon.kill()
        daemon.budget = "4GiB"
        daemon.start()
        restored.result()
    daemon.wait_managed("guest")
    verify(domain, 192)
    native.verify()


@pytest.mark.parametrize("helpers", ["multifd", "compress"])
def test_a_migrations_helper_threads_do_not_count_as_the_guest(harness, helpers):
    """QEMU 10.0's multifd threads are the first to read a page, as 7.2's compressors are."""
    daemon = harness.daemon("64MiB")
    source = harness.guest("guest", daemon, memory_mib=256)
    known = [each["capability"] for each in source.qmp.execute("query-migrate-capabilities")]
    if helpers not in known:
        pytest.skip(f"this QEMU has no {helpers}")
    target = harness.guest("target", memory_mib=256, args=["-incoming", "defer"], wait=False)
    source.workload.fill(96)
    source.pause()
    daemon.cli("reclaim", "guest", "all")
    before = swap_ins(daemon, "guest")

    with watching_size(source) as sizes:
        migrate(source, target, helpers)
        wait_for(lambda: target.qmp.execute("query-status")["status"] == "paused", "the migration")
    assert swap_ins(daemon, "guest") - before < 300, "the scan was taken for the guest's use"
    assert max(sizes) <= 1.1 * 64 * MIB
    target.resume()
    target.workload.verify()
