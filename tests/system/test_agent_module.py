# SPDX-License-Identifier: GPL-2.0-or-later
"""The agent and its module on Debian's stock kernels, with a host that only says that it evicts."""

import random
import re

import pytest

from tests.lib import MIB, PAGE, STOCK_QEMU, wait_for
from tests.lib.agent import (Holder, MockHost, agent_image, channel_arguments, mlocked_bytes,
                             numbers, start_agent, start_swap, stop_agent)
from tests.lib.base import sparse_file

CGROUPS = "/sys/fs/cgroup"
GROUP = f"{CGROUPS}/parent/child"
RESERVE = "/sys/module/vmtier_guest/parameters/reserve_percent"
RAM_MIB = 192
# A few new pages wait in a per-CPU batch, where they cannot be hidden yet.
SLACK = 64 * PAGE
# The agent locks itself in RAM, and every process has a little more than it holds.
OVERHEAD = 2 * MIB


@pytest.fixture(scope="module", params=["6.1", "6.12",
                                        pytest.param("newest", marks=pytest.mark.slow)])
def guest(request, module_harness):
    channel = module_harness.new_directory("channel") / "agent.sock"
    # Disks in RAM: with a slow swap disk, Linux kills at a new memory.max by itself, while the
    # pages are still being written.
    args = list(channel_arguments(channel))
    for mib in 256, 16:
        disk = sparse_file(module_harness.tmpfs / f"{request.param}-{mib}.img", mib)
        args += ["-drive", f"file={disk},format=raw,if=virtio"]
    guest = module_harness.guest(image=agent_image(request.param), qemu=STOCK_QEMU, vcpus=2,
                                 memory_mib=RAM_MIB, args=args)
    guest.channel = channel
    start_swap(guest)
    guest.run(f"mkdir -p {GROUP} && echo +memory | tee {CGROUPS}/cgroup.subtree_control "
              f"{CGROUPS}/parent/cgroup.subtree_control")
    guest.run("echo madvise >/sys/kernel/mm/transparent_hugepage/enabled")
    yield guest
    guest.kill()


@pytest.fixture
def host(guest):
    """A new module and agent. Afterwards nothing is left hidden, killed or complained of."""
    host = MockHost(guest.channel)
    start_agent(guest)
    wait_for(lambda: host.report, "the agent")
    yield host
    host.close()
    stop_agent(guest)
    guest.run(f"echo 1 >{CGROUPS}/parent/cgroup.kill; echo max >{CGROUPS}/parent/memory.max; "
              "rmmod vmtier_guest")
    assert not re.search("BUG|WARNING|Bad page|Killed process", log := guest.run("dmesg -c")), log
    wait_for(lambda: mlocked_bytes(guest) == 0, "no page to be locked")


def hold(guest, kind="anon", mib=8):
    return Holder(guest, kind, mib, GROUP)


def hide(host, holder):
    least = mlocked_bytes(holder.guest) + holder.size - SLACK

    def hidden():
        if mlocked_bytes(holder.guest) >= least:
            return True
        # After a shortage the guest compacts its memory, and a real host would follow the pages.
        earlier, holder.frames = set(holder.frames), holder.locate()
        host.restore(earlier.difference(holder.frames))
        host.evict(set(holder.frames) - earlier)
        return False

    host.evict(holder.frames)
    wait_for(hidden, "the pages to be hidden")
    return holder


def reclaim(guest):
    """Has the guest swap out all that it can of the holders."""
    guest.run(f"for i in 1 2; do echo 1G >{GROUP}/memory.reclaim; done; true")


def assert_released(holder):
    wait_for(lambda: mlocked_bytes(holder.guest) < OVERHEAD, "the pages to be released")
    wait_for(lambda: reclaim(holder.guest) or holder.resident_bytes() < OVERHEAD, "them to go")


@pytest.mark.parametrize("kind", ["anon", "shmem", "huge"])
def test_keeps_evicted_pages_out_of_swap_until_they_are_restored(guest, host, kind):
    holder = hide(host, hold(guest, kind))
    other = hold(guest, kind)
    wait_for(lambda: reclaim(guest) or other.resident_bytes() < OVERHEAD, "the others to go")
    assert holder.resident_bytes() >= holder.size - SLACK
    # Hidden pages take no room in swap either.
    assert int(guest.run(f"cat {GROUP}/memory.swap.current")) < other.size + OVERHEAD

    host.restore(holder.frames)
    assert_released(holder)


def test_releases_all_of_a_huge_page_that_was_split_meanwhile(guest, host):
    holder = hold(guest, "huge")
    assert numbers(guest, "/proc/meminfo")["AnonHugePages"] > 0
    host.evict(holder.frames[::512])
    wait_for(lambda: mlocked_bytes(guest) > OVERHEAD, "whole huge pages to be hidden")
    guest.run(f"kill -USR2 {holder.pid}")
    wait_for(lambda: numbers(guest, "/proc/meminfo")["AnonHugePages"] == 0, "the split")
    host.restore(holder.frames[::512])
    assert_released(holder)


def test_lets_clean_file_pages_be_dropped(guest, host):
    holder = hold(guest, "/dev/vdb")
    host.evict(holder.frames)
    hide(host, hold(guest, mib=1))
    assert mlocked_bytes(guest) < MIB + OVERHEAD
    wait_for(lambda: reclaim(guest) or holder.resident_bytes() < OVERHEAD, "the file's pages to go")


def test_holds_no_page_after_its_process_exits(guest, host):
    holder = hide(host, hold(guest))
    host.wait_hidden(holder.size - SLACK, holder.size)
    reclaim(guest)
    assert numbers(guest, "/proc/meminfo")["Unevictable"] >= holder.size - SLACK
    holder.exit()
    assert mlocked_bytes(guest) < OVERHEAD
    assert numbers(guest, "/proc/meminfo")["Unevictable"] < OVERHEAD
    host.wait_hidden(0, OVERHEAD)


def test_a_page_that_its_owner_locks_stays_out_of_swap_after_release(guest, host):
    holder = hide(host, hold(guest))
    guest.run(f"kill -USR1 {holder.pid}; until grep -q 'VmLck:.*[1-9]' /proc/{holder.pid}/status; "
              "do :; done")
    host.restore(holder.frames)
    host.wait_hidden(0)
    reclaim(guest)
    assert holder.resident_bytes() >= holder.size


def test_lets_go_when_the_agent_dies(guest, host):
    holder = hide(host, hold(guest))
    reclaim(guest)
    stop_agent(guest)
    assert_released(holder)
    start_agent(guest)


def test_lets_go_when_the_host_hangs_up(guest, host):
    holder = hide(host, hold(guest))
    host.close()
    assert_released(holder)


def test_hides_pages_of_a_cgroup_only_once_its_limit_is_gone(guest, host):
    guest.run(f"echo 64M >{CGROUPS}/parent/memory.max")
    holder = hold(guest)
    unlimited = Holder(guest, "anon", 1)
    host.evict(holder.frames)
    hide(host, unlimited)
    assert mlocked_bytes(guest) < unlimited.size + OVERHEAD
    unlimited.exit()
    guest.run(f"echo max >{CGROUPS}/parent/memory.max")
    host.wait_hidden(holder.size - SLACK, holder.size + MIB)


def test_a_limit_set_after_hiding_kills_nothing(guest, host):
    holder = hide(host, hold(guest, mib=32))
    reclaim(guest)
    guest.run(f"echo 8M >{CGROUPS}/parent/memory.max")
    assert numbers(guest, f"{GROUP}/memory.events")["oom_kill"] == 0
    assert holder.resident_bytes() < 8 * MIB + OVERHEAD


def test_a_limit_covers_pages_of_a_removed_cgroup(guest, host):
    guest.run(f"mkdir {CGROUPS}/parent/gone")
    holder = hide(host, Holder(guest, "anon", 32, f"{CGROUPS}/parent/gone"))
    guest.run(f"echo {holder.pid} >{GROUP}/cgroup.procs && rmdir {CGROUPS}/parent/gone")
    host.next_report()
    host.next_report()
    guest.run(f"echo 8M >{CGROUPS}/parent/memory.max")
    assert holder.resident_bytes() < 8 * MIB + OVERHEAD


def test_a_load_in_a_limited_cgroup_survives(guest, host):
    guest.run(f"echo 24M >{CGROUPS}/parent/memory.max")
    host.send_extents([(0, RAM_MIB * MIB // PAGE, 1)])
    guest.run(f"echo $$ >{GROUP}/cgroup.procs && memory churn scan 40 12000")


def test_keeps_a_reserve(guest, host):
    holder = hide(host, hold(guest, mib=64))
    guest.run(f"echo 100 >{RESERVE}")
    host.wait_hidden(0, holder.size // 2)
    guest.run(f"echo 15 >{RESERVE}")
    host.wait_hidden(holder.size - SLACK, holder.size)


def test_lets_go_rather_than_have_the_guest_run_out_of_memory(guest, host):
    """ramfs cannot be swapped, and no reserve is there to get in first."""
    guest.run(f"echo 0 >{RESERVE}")
    mib = numbers(guest, "/proc/meminfo")["MemAvailable"] * 2 // 3 // MIB
    holder = hide(host, hold(guest, mib=mib))
    guest.run("mkdir -p /ram && mount -t ramfs ram /ram && "
              f"dd if=/dev/zero of=/ram/file bs=1M count={mib} && umount /ram")
    assert holder.resident_bytes() < holder.size
    assert "released" in guest.run("dmesg")


def test_gives_memory_back_to_a_guest_that_thrashes_while_the_host_has_room(guest, host):
    """Two thirds of RAM are hidden, and the load needs two thirds."""
    mib = numbers(guest, "/proc/meminfo")["MemAvailable"] * 2 // 3 // MIB
    holder = hide(host, hold(guest, mib=mib))
    guest.run(f"echo $$ >{GROUP}/cgroup.procs; "
              f"setsid memory churn scan {mib} 1000000000000 </dev/null >/dev/null 2>&1 &")
    host.wait_hidden(0, holder.size * 7 // 8)


def test_accepts_any_frame_number(guest, host):
    dice = random.Random(6)
    firsts = [0, 0xa0, 0xfee00, RAM_MIB * MIB // PAGE - 1, 2**32, 2**52, 2**63, 2**64 - 1]
    extents = [(first, count, state) for first in firsts for count in (0, 1, 2**32 - 1)
               for state in (1, 0)]
    extents += [(dice.getrandbits(dice.randint(8, 64)), dice.getrandbits(12),
                 dice.getrandbits(1)) for _ in range(1000)]
    holder = hold(guest)
    host.send_extents([*extents, (0, 2**32 - 1, 0)])
    host.evict(holder.frames)
    host.wait_hidden(holder.size - SLACK, holder.size)


def test_the_device_refuses_bad_use(guest, host):
    assert "busy" in guest.try_run(": >/dev/vmtier")[1]
    assert "another vmtier-agent" in guest.try_run("vmtier-agent")[1]
    stop_agent(guest)
    assert "Invalid argument" in guest.try_run("echo short | dd of=/dev/vmtier")[1]
    assert "Invalid argument" in guest.try_run("echo 0123456789abcde | dd of=/dev/vmtier")[1]
    start_agent(guest)


def test_runs_without_the_module_and_takes_it_up_later(guest, host):
    stop_agent(guest)
    guest.run("rmmod vmtier_guest; : >/run/agent.log")
    start_agent(guest, module=False)
    wait_for(lambda: not host.can_hide, "a session without the module")
    report = host.next_report()
    assert report.swap_total_bytes == numbers(guest, "/proc/meminfo")["SwapTotal"]
    assert report.available_bytes > 0 and report.flags == 1
    assert guest.run("cat /run/agent.log").count("modprobe vmtier_guest") == 1

    guest.run("insmod /vmtier_guest.ko")
    wait_for(lambda: host.can_hide, "a session with the module")
    host.next_report()
    hide(host, hold(guest))
