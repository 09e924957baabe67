# SPDX-License-Identifier: GPL-2.0-or-later
"""Hazard H1 on real KVM: a disk reads and writes guest pages while they are being evicted."""

from tests.lib import MIB, wait_for

ROUNDS = 5
READS_A_ROUND = 8


def test_h1_direct_disk_io_survives_eviction(harness):
    """The guest gets time to run after each round: in the lab host, every fault is slow."""
    libvirtd = harness.libvirtd(system=True)
    daemon = harness.daemon(libvirtd=libvirtd)
    domain = libvirtd.domain("guest", memory_mib=128, disks=[harness.disk(16)])
    domain.workload.fill(8)
    domain.tag({"class": "be"})
    assert daemon.wait_managed("guest")["engine"] == "pager"
    domain.workload.disk(request_kib=512)

    for _ in range(ROUNDS):
        daemon.cli("reclaim", "guest", "all")
        goal = domain.workload.counters().disk_reads + READS_A_ROUND
        wait_for(lambda: domain.workload.counters().disk_reads >= goal, "the disk reads")
    domain.workload.stop_disk()

    status = daemon.vm("guest")
    assert status["evictions_disk"] * 4096 > ROUNDS * 4 * MIB and status["swap_ins_disk"] > 0
    assert domain.workload.verify().disk_writes > 0
