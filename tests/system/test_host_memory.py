# SPDX-License-Identifier: GPL-2.0-or-later
"""A real guest on a host whose memory is awkward: in huge pages, or at a cgroup's limit."""

import mmap
import os
import re
from pathlib import Path

import pytest

from bench.lib.swap import HUGE_PAGES, setting
from tests.lib import MIB, PAGE, wait_for
from tests.lib.cgroup import MemoryCgroup
from tests.lib.machine import ram_files

RAM_MIB = 160
HUGE_SHMEM = HUGE_PAGES / "shmem_enabled"

pytestmark = pytest.mark.skipif(os.geteuid() != 0, reason="only root can set these up")


def test_h7_huge_pages_that_cannot_be_split_are_evicted_in_part_without_loss(harness):
    daemon = harness.daemon()
    guest = harness.guest("guest", memory_mib=RAM_MIB, args=["-S"], wait=False)
    guest.qmp.execute("query-status")
    (memfd,) = ram_files(guest.pid)
    # QEMU 7.2 does not align its own mapping, which newer kernels want for a huge page.
    with setting(HUGE_SHMEM, "always"), memfd.open("r+b") as ram:
        with mmap.mmap(ram.fileno(), 0) as mapping:
            sum(mapping[::PAGE])
    guest.resume()
    guest.workload.fill(32)
    meminfo = Path("/proc/meminfo").read_text()
    assert int(re.search(r"ShmemHugePages:\s*(\d+)", meminfo)[1]) > RAM_MIB // 2 * 1024
    guest.qmp.execute("object-add", {"qom-type": "vmtier", "id": "vt", "class": "lc",
                                     "socket": str(daemon.vm_socket)})
    daemon.wait_managed("guest")

    # A pipe's reference to a huge page keeps the kernel from splitting it.
    with memfd.open("rb") as ram:
        for offset in range(0, RAM_MIB * MIB, 2 * MIB):
            for end in (pipe := os.pipe()):
                harness.on_close(lambda end=end: os.close(end))
            os.splice(ram.fileno(), pipe[1], 1, offset_src=offset)
    guest.pause()
    for _ in range(16):
        before = guest.resident_bytes()
        daemon.cli("reclaim", "guest", "1MiB")
        assert guest.resident_bytes() == before - MIB
    guest.resume()
    guest.workload.hot(8, stride=2, pause_ms=0)
    daemon.cli("reclaim", "guest", "all")
    guest.workload.verify()


def test_h10_a_restore_that_finds_no_memory_is_tried_again(harness):
    cgroup = MemoryCgroup(harness, "guest")
    # As if something else had taken the cgroup's memory between two looks.
    daemon = harness.daemon(config="[policy]\nfollow-cgroups = false\n")
    guest = harness.guest("guest", daemon, memory_mib=RAM_MIB)
    guest.workload.fill(32)
    guest.workload.verify()
    daemon.cli("reclaim", "guest", "all")

    # From here on, what is restored is charged to the cgroup.
    cgroup.add(guest.pid)
    cgroup.spare_from_oom_killer(guest.pid)
    cgroup.limit(24 * MIB)
    harness.on_close(lambda: cgroup.limit(1 << 40))
    with pytest.raises(TimeoutError):
        guest.workload.check(timeout=1)
    assert "memory limit" in wait_for(lambda: daemon.vm("guest")["alarm"], "an alarm")
    cgroup.limit(1 << 40)
    guest.workload.verify()
    wait_for(lambda: not daemon.vm("guest")["alarm"], "the alarm to end")
