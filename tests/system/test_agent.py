# SPDX-License-Identifier: GPL-2.0-or-later
"""The real daemon, agent and module together."""

import re
import time

import pytest

from tests.lib import MIB, ROOT, wait_for
from tests.lib.agent import (agent_image, channel_arguments, mlocked_bytes, numbers, start_agent,
                             start_swap, stop_agent, wait_agent)
from tests.lib.image import STOCK_KERNELS

LOAD_MIB = 32
MOST = LOAD_MIB * MIB * 9 // 10
GROUP = "/sys/fs/cgroup/load"


def load(guest):
    guest.run(f"mkdir -p {GROUP}; echo +memory >{GROUP}/../cgroup.subtree_control; "
              "echo never >/sys/kernel/mm/transparent_hugepage/enabled")
    guest.workload.start(GROUP)
    guest.workload.fill(LOAD_MIB)


def evict_and_wait(daemon, guest):
    daemon.cli("reclaim", guest.name, "all")
    wait_agent(daemon, guest.name, hidden_bytes=MOST)


@pytest.fixture(scope="module")
def daemon(module_harness):
    return module_harness.daemon("1GiB")


@pytest.fixture(scope="module")
def guest(module_harness, daemon):
    guest = module_harness.guest("guest", daemon, "class=be", image=agent_image("6.12"),
                                 disks=[module_harness.disk(128)],
                                 args=channel_arguments(daemon.runtime_dir / "agent/guest.sock"))
    wait_agent(daemon, guest.name, "absent")
    start_swap(guest)
    start_agent(guest)
    load(guest)
    wait_agent(daemon, guest.name)
    return guest


def test_the_guests_reclaim_restores_evicted_pages_only_without_the_agent(daemon, guest):
    def share_restored_by_reclaim():
        guest.run(f"echo 1G >{GROUP}/memory.reclaim || true")
        return guest.resident_share(addresses)

    def has_hidden_all():
        before = daemon.vm(guest.name)["agent"]["hidden_bytes"]
        time.sleep(2)
        return daemon.vm(guest.name)["agent"]["hidden_bytes"] <= before

    _, addresses = guest.workload.addresses()
    evict_and_wait(daemon, guest)
    wait_for(has_hidden_all, "the agent to catch up")
    assert share_restored_by_reclaim() < 0.1
    stop_agent(guest)
    assert share_restored_by_reclaim() > 0.9

    start_agent(guest)
    swapped = numbers(guest, "/proc/vmstat")["pswpout"] * 4096
    wait_for(lambda: daemon.vm(guest.name)["agent"]["swapped_out_bytes"] >= swapped > 0,
             "status to show the guest's swapping")
    guest.workload.verify()


def test_pages_that_the_guest_touches_are_released(daemon, guest):
    evict_and_wait(daemon, guest)
    before = mlocked_bytes(guest)
    guest.workload.verify()
    wait_for(lambda: mlocked_bytes(guest) < before - MOST, "the pages to be released")


def test_a_new_agent_and_a_new_daemon_catch_up(daemon, guest):
    evict_and_wait(daemon, guest)
    stop_agent(guest)
    start_agent(guest)
    wait_for(lambda: mlocked_bytes(guest) >= MOST, "the new agent to hide the pages")

    daemon.kill()
    daemon.start()
    wait_agent(daemon, guest.name, hidden_bytes=MOST)
    guest.workload.verify()


def test_a_stopped_agent_holds_nothing_up(daemon, guest):
    guest.run("kill -STOP $(cat /run/agent.pid)")
    for _ in range(2):
        daemon.cli("reclaim", guest.name, "all")
        guest.workload.verify()
    guest.run("kill -CONT $(cat /run/agent.pid)")
    evict_and_wait(daemon, guest)


def test_starts_again_after_a_reboot(daemon, guest):
    evict_and_wait(daemon, guest)
    guest.reboot()
    start_agent(guest)
    load(guest)
    evict_and_wait(daemon, guest)
    assert mlocked_bytes(guest) >= MOST
    guest.workload.verify()


def test_status_says_when_the_guests_kernel_is_why_there_is_no_module(daemon, guest):
    def reason_under(release):
        guest.run(f"echo {release} >/tmp/release")
        stop_agent(guest)
        guest.run("rmmod vmtier_guest || true")
        wait_agent(daemon, guest.name, "absent")
        start_agent(guest, module=False)
        wait_for(lambda: daemon.vm(guest.name)["agent"]["available_bytes"], "a report")
        assert daemon.vm(guest.name)["agent"]["state"] == "no-module"
        return daemon.vm(guest.name)["agent"]["reason"]

    pattern = re.search('KERNEL="(.*)"', (ROOT / "guest-agent/module/dkms.conf").read_text())[1]
    guest.run("touch /tmp/release && mount --bind /tmp/release /proc/sys/kernel/osrelease")
    for release in "6.0.9", "6.1.0-9-amd64", "6.19.3", "7.3+deb13", "7.4.0", "7.30.1":
        assert bool(reason_under(release)) == (not re.match(pattern, release)), release
    assert "guest's kernel" in " ".join(daemon.cli("status", guest.name).stdout.split())
    guest.run("umount /proc/sys/kernel/osrelease")
    stop_agent(guest)
    start_agent(guest)


def test_prepare_adds_the_channel_and_it_follows_a_migration(harness):
    source, target = harness.libvirtd(), harness.libvirtd()
    first, second = (harness.daemon("1GiB", libvirtd=end) for end in (source, target))
    domain = source.domain("guest", image=agent_image(STOCK_KERNELS[0]), start=False)
    first.cli("set", domain.name, "--class", "be", "--prepare")
    domain.start()
    first.wait_managed(domain.name)
    start_agent(domain)
    load(domain)
    evict_and_wait(first, domain)

    domain.migrate(target)
    wait_agent(second, domain.name)
    wait_for(lambda: mlocked_bytes(domain) < 4 * MIB, "the source's evictions to be forgotten")
    evict_and_wait(second, domain)
    domain.workload.verify()

    second.cli("release", domain.name)
    wait_for(lambda: mlocked_bytes(domain) < 4 * MIB, "release to end the hiding")
