# SPDX-License-Identifier: GPL-2.0-or-later
"""The daemon follows libvirt: domains that come, change and go, and libvirtd itself."""

import os

import pytest

from tests.lib import MIB, STOCK_QEMU, holds_for, wait_for
from tests.lib.base import run
from tests.lib.domain_xml import NAMESPACE
from tests.lib.libvirt import ordinary_user

PLENTY = "2GiB"


def has_object(domain):
    children = domain.qmp("qom-list", {"path": "/objects"})["return"]
    return any("vmtier" in child["type"] for child in children)


class Site:
    """A domain that ran before the daemon did."""

    def __init__(self, harness):
        self.libvirtd = harness.libvirtd()
        self.domain = self.libvirtd.domain("early", {"class": "lc"})
        self.domain.workload.fill(48)
        self.domain.workload.hot(2, write=True, pause_ms=200)
        _, self.cold_pages = self.domain.workload.addresses()
        self.daemon = harness.daemon(PLENTY, libvirtd=self.libvirtd)

    def evict(self):
        self.daemon.cli("reclaim", "early", "all")
        assert self.domain.resident_share(self.cold_pages) < 0.05

    def wait_restored(self):
        wait_for(lambda: self.domain.resident_share(self.cold_pages) == 1, "every page to be back")

    def wait_until(self, name, **expected):
        def reached():
            vm = self.daemon.find_vm(name)
            return vm if vm and expected.items() <= vm.items() else None

        return wait_for(reached, f"{name} to have {expected}")

    def firmware_only(self, name, policy, **options):
        """A domain that has a QEMU, and does not spend the time to boot."""
        domain = self.libvirtd.domain(name, policy, start=False, **options)
        domain.virsh("start", "--paused")
        return domain

    def wait_gone(self, name):
        wait_for(lambda: not self.daemon.find_vm(name), f"{name} to leave the list")


@pytest.fixture(scope="module")
def shared_site(module_harness):
    return Site(module_harness)


@pytest.fixture
def site(shared_site):
    shared_site.domain.tag({"class": "lc"})
    shared_site.wait_until("early", state="managed", **{"class": "lc"})
    yield shared_site
    shared_site.domain.workload.verify()
    for name in shared_site.libvirtd.virsh("list", "--name").stdout.split("\n"):
        if name not in ("", "early"):
            shared_site.libvirtd.virsh("destroy", name)
            shared_site.wait_gone(name)


def test_a_running_domain_is_attached_with_only_its_tag(site):
    vm = site.daemon.vm("early")
    site.evict()

    assert (vm["engine"], vm["ram_bytes"]) == ("pager", 192 * MIB)
    assert site.daemon.vm("early")["compressed_bytes"] >= 46 * MIB
    for inactive in (False, True):
        assert [element.tag for element in site.domain.xml(inactive).iter()
                if "vmtier" in element.tag] == [f"{{{NAMESPACE}}}policy"]


def test_a_domain_is_followed_through_start_stop_and_start(site):
    in_tmpfs = site.daemon.runtime_bytes()
    domain = site.libvirtd.domain("late", {"class": "Best-Effort", "min": "1 MiB"}, memory_mib=128)
    assert site.wait_until("late", state="managed", min_bytes=MIB)["class"] == "be"
    domain.workload.fill(16)
    on_disk = site.daemon.tier_bytes()
    site.daemon.cli("reclaim", "late", "all")
    assert site.daemon.tier_bytes() >= on_disk + 16 * MIB
    domain.workload.verify()

    domain.destroy()
    site.wait_gone("late")
    wait_for(lambda: site.daemon.tier_bytes() <= on_disk + MIB, "its disk space to be freed")
    wait_for(lambda: site.daemon.runtime_bytes() <= in_tmpfs + MIB, "its RAM to be freed")

    domain.virsh("start", "--paused")
    site.wait_until("late", state="managed", pid=domain.pid, disk_bytes=0)


def test_a_domain_restored_paused_is_managed(site):
    domain = site.firmware_only("sleeper", {"class": "be"})
    site.daemon.wait_managed("sleeper")
    domain.save()
    site.wait_gone("sleeper")
    domain.restore()
    site.wait_until("sleeper", state="managed", reason=None)
    assert domain.virsh("domstate").strip() == "paused"


def test_an_untagged_domain_is_left_alone_until_it_is_tagged(site):
    domain = site.firmware_only("plain", None)
    holds_for(lambda: not has_object(domain) and not site.daemon.find_vm("plain"),
              "it is left alone", 2)
    domain.tag({"class": "lc"})
    site.daemon.wait_managed("plain")
    assert has_object(domain)


def test_a_changed_tag_takes_effect(site):
    site.domain.tag({"class": "be", "min": "8MiB", "max": "25%", "shares": 500})

    site.wait_until("early", min_bytes=8 * MIB, max_bytes=48 * MIB, shares=500, **{"class": "be"})
    wait_for(lambda: site.domain.resident_bytes() <= 48 * MIB, "the new max to hold")
    assert site.daemon.vm("early")["disk_bytes"] > 0


@pytest.mark.parametrize("tag", [None, {"class": "off"}], ids=["removed", "off"])
def test_a_domain_gets_its_pages_back_when_its_tag_ends(site, tag):
    site.evict()
    site.domain.tag(tag)

    site.wait_restored()
    wait_for(lambda: not (site.daemon.find_vm("early") or {}).get("engine"), "the pager to detach")


def test_a_tag_that_goes_bad_is_reported_and_loses_nothing(site):
    site.evict()
    site.domain.tag({"class": "gold"})

    def reported():
        vm = site.daemon.vm("early")
        return "gold" in f"{vm['reason']} {vm['alarm']}"

    wait_for(reported, "status to name the bad class")
    site.domain.workload.verify()


def test_set_writes_the_tag_live_and_for_the_next_boot(site):
    site.daemon.cli("set", "early", "--class", "be", "--min", "16MiB", "--shares", 2000)

    site.wait_until("early", min_bytes=16 * MIB, shares=2000, **{"class": "be"})
    for inactive in (False, True):
        tag = site.domain.xml(inactive).find(f"metadata/{{{NAMESPACE}}}policy")
        assert (tag.get("class"), tag.get("shares")) == ("be", "2000")


def test_a_libvirtd_restart_disturbs_nothing(site):
    doomed = site.firmware_only("doomed", {"class": "be"})
    site.daemon.wait_managed("doomed")
    site.evict()

    site.libvirtd.stop()
    try:
        wait_for(lambda: site.daemon.status()["host"]["libvirt_problem"], "status to say so")
        site.domain.workload.verify()
        site.evict()
        doomed.kill()
    finally:
        site.libvirtd.start()

    wait_for(lambda: not site.daemon.status()["host"]["libvirt_problem"], "a new connection")
    site.wait_gone("doomed")
    assert site.domain.resident_share(site.cold_pages) < 0.05
    site.domain.tag({"class": "lc", "shares": 700})
    site.wait_until("early", state="managed", shares=700)
    site.firmware_only("newcomer", {"class": "be"})
    site.daemon.wait_managed("newcomer")


def test_a_restarted_daemon_finds_its_domains_and_their_pages(site):
    site.evict()
    site.daemon.restart()

    assert site.daemon.wait_managed("early")["compressed_bytes"] >= 46 * MIB
    site.domain.workload.verify()
    site.domain.tag({"class": "lc", "shares": 800})
    site.wait_until("early", shares=800)


@pytest.mark.parametrize("name, policy, options, cause", [
    ("private", {"class": "lc"}, {"memory_backing": ""}, "--prepare"),
    ("stock", {"class": "lc"}, {"qemu": STOCK_QEMU}, "QEMU"),
    ("typo", {"class": "lc", "min": "3 parsecs"}, {}, "parsecs"),
], ids=["private-memory", "stock-qemu", "bad-tag"])
def test_status_says_why_a_domain_is_not_managed(site, name, policy, options, cause):
    site.firmware_only(name, policy, **options)

    vm = site.daemon.wait_state(name, "unmanaged")
    assert cause in vm["reason"]
    assert cause in site.daemon.cli("status").stdout
    assert site.daemon.vm("early")["state"] == "managed"


def test_set_prepare_makes_a_domain_pageable_at_its_next_boot(site):
    domain = site.firmware_only("unprepared", None, memory_backing="")
    site.daemon.cli("set", "unprepared", "--class", "lc", "--prepare")
    site.daemon.wait_state("unprepared", "unmanaged")

    domain.destroy()
    domain.virsh("start", "--paused")
    site.wait_until("unprepared", state="managed", engine="pager")


def test_a_daemon_waits_for_a_libvirtd_that_starts_after_it(harness):
    libvirtd = harness.libvirtd()
    libvirtd.domain("patient", {"class": "lc"}, start=False).virsh("start", "--paused")
    libvirtd.stop()
    daemon = harness.daemon(PLENTY, libvirtd=libvirtd)
    wait_for(lambda: daemon.status()["host"]["libvirt_problem"], "status to say so")

    libvirtd.start()
    daemon.wait_managed("patient")


def test_h12_a_dropped_descriptor_is_named_and_the_guest_unharmed(site):
    """A full descriptor table makes the kernel drop it just as a security module does."""
    def limit_files(count):
        run(["prlimit", "--pid", site.domain.pid, f"--nofile={count}:"],
            user=ordinary_user().pw_uid, group=ordinary_user().pw_gid)

    site.domain.tag(None)
    site.wait_gone("early")
    # It goes a little later, and its descriptors with it.
    wait_for(lambda: not has_object(site.domain), "QEMU to lose the object")
    taken = {int(name) for name in os.listdir(f"/proc/{site.domain.pid}/fd")}
    limit_files(min(set(range(len(taken) + 1)) - taken))
    try:
        site.domain.tag({"class": "lc"})
        wait_for(lambda: "SELinux or AppArmor" in str(site.daemon.find_vm("early")), "the cause")
        assert site.daemon.vm("early")["state"] == "unmanaged"
        site.domain.workload.verify()
    finally:
        limit_files(1024)
    site.daemon.wait_managed("early")
    site.evict()
