# SPDX-License-Identifier: GPL-2.0-or-later
"""Following a real libvirtd. The domains run firmware alone, which starts at once."""

import itertools
import json
import os
import signal

import pytest

from tests.lib import MIB, STOCK_QEMU, holds_for, wait_for
from tests.lib.base import is_running
from tests.lib.domain_xml import NAMESPACE

_numbers = itertools.count()


@pytest.fixture(scope="module")
def libvirtd(module_harness):
    return module_harness.libvirtd()


@pytest.fixture
def new_domain(libvirtd):
    made = []

    def remove_kernel(tree):
        for name in ("kernel", "initrd", "cmdline"):
            tree.find("os").remove(tree.find(f"os/{name}"))

    def make(policy=None, prefix="vm", start=True, **options):
        made.append(libvirtd.domain(f"{prefix}{next(_numbers)}", policy, memory_mib=32,
                                    edit=remove_kernel, start=False, **options))
        if start:
            made[-1].virsh("start", "--paused")
        return made[-1]

    yield make
    for domain in made:
        libvirtd.virsh("destroy", domain.name, check=False)


@pytest.fixture
def daemon(harness, libvirtd):
    return harness.daemon("1GiB", libvirtd=libvirtd)


def wait_reason(daemon, domain, text):
    wait_for(lambda: text in ((daemon.find_vm(domain.name) or {}).get("reason") or ""), text)
    assert text in daemon.cli("status").stdout


def tag_of(domain, inactive=False):
    return domain.xml(inactive).find(f"metadata/{{{NAMESPACE}}}policy").attrib


def test_it_follows_starts_tags_and_stops(harness, libvirtd, new_domain):
    early, plain = new_domain({"class": "lc"}), new_domain()
    daemon = harness.daemon("1GiB", libvirtd=libvirtd)
    late = new_domain({"class": "be"})
    for domain in (early, late):
        assert daemon.wait_managed(domain.name)["pid"] == domain.pid
    assert not daemon.find_vm(plain.name)
    assert json.loads(daemon.cli("check", plain.name, "--json").stdout)["class"] is None

    late.tag({"class": "lc", "min": "50%"})
    wait_for(lambda: daemon.vm(late.name)["min_bytes"] == 16 * MIB, "the new tag")
    plain.tag({"class": "gold"})
    wait_reason(daemon, plain, "'gold' is not a class")
    assert daemon.cli("check", plain.name, check=False).returncode == 1
    daemon.cli("set", plain.name, "--class", "be")
    daemon.wait_managed(plain.name)

    early.destroy()
    wait_for(lambda: not daemon.find_vm(early.name), "the stop")
    late.destroy()
    late.start(wait=False)
    wait_for(lambda: [(vm["pid"], vm["state"]) for vm in daemon.status()["vms"]
                      if vm["name"] == late.name] == [(late.pid, "managed")], "the new process")


def test_set_writes_the_tag_live_and_persistent(daemon, new_domain):
    running, off = new_domain(), new_domain(start=False)
    daemon.cli("set", running.name, "--class", "lc", "--min", "25%", "--shares", "50")
    assert daemon.vm(running.name)["class"] == "lc"
    daemon.cli("set", running.xml().findtext("uuid"), "--class", "BE", "--max", "24m")
    wanted = {"class": "be", "min": "25%", "max": "24MiB", "shares": "50"}
    assert tag_of(running) == tag_of(running, inactive=True) == wanted

    daemon.cli("set", off.name, "--class", "lc")
    assert tag_of(off) == {"class": "lc"}
    done = daemon.cli("set", "nonesuch", "--class", "lc", check=False)
    assert done.returncode == 1 and "virsh list --all" in done.stderr


def test_it_follows_device_changes(daemon, new_domain):
    domain = new_domain({"class": "lc"}, memory_backing="",
                        elements="<maxMemory slots='1' unit='GiB'>1</maxMemory>",
                        cpu="<numa><cell cpus='0' memory='32' unit='MiB'/></numa>")
    wait_reason(daemon, domain, "private-memory")
    (domain.directory / "dimm.xml").write_text(
        "<memory model='dimm'><target><size unit='MiB'>128</size><node>0</node></target></memory>")
    domain.virsh("attach-device", domain.directory / "dimm.xml")
    wait_for(lambda: daemon.vm(domain.name)["ram_bytes"] == 160 * MIB, "the new size")


def test_a_transient_domain_takes_a_tag_but_no_prepare(daemon, new_domain):
    domain = new_domain()
    domain.virsh("undefine")
    done = daemon.cli("set", domain.name, "--class", "lc", "--prepare", check=False)
    assert done.returncode == 1 and "transient" in done.stderr
    daemon.cli("set", domain.name, "--class", "lc")
    daemon.wait_managed(domain.name)
    daemon.cli("set", domain.name, "--class", "off")
    wait_for(lambda: "error" in domain.qmp("qom-list", {"path": "/objects/vmtier"}),
             "the object to be removed")


def test_a_stock_qemu_is_named_as_the_reason(daemon, new_domain):
    wait_reason(daemon, new_domain({"class": "lc"}, qemu=STOCK_QEMU), "stock QEMU")


def test_a_lost_libvirtd_stops_no_domain(daemon, libvirtd, new_domain):
    kept, ending = new_domain({"class": "lc"}), new_domain({"class": "lc"}, memory_backing="")
    daemon.wait_managed(kept.name)
    wait_reason(daemon, ending, "private-memory")
    libvirtd.stop()
    wait_for(lambda: "NO LIBVIRT" in daemon.cli("status").stdout, "the warning")
    holds_for(lambda: daemon.vm(kept.name)["state"] == "managed" and daemon.vm(ending.name),
              "both are listed", 1)
    assert "cannot connect" in daemon.cli("set", kept.name, "--class", "be", check=False).stderr
    os.kill(ending.pid, signal.SIGKILL)

    daemon.process.send_signal(signal.SIGSTOP)
    libvirtd.start()
    kept.tag({"class": "be"})
    unseen = new_domain({"class": "be"})
    daemon.process.send_signal(signal.SIGCONT)
    daemon.wait_managed(unseen.name)
    wait_for(lambda: daemon.vm(kept.name)["class"] == "be", "the tag that changed meanwhile")
    assert not daemon.find_vm(ending.name) and not daemon.status()["host"]["libvirt_problem"]


def test_hung_qemus_delay_no_other_domain_and_no_exit(harness, libvirtd, new_domain):
    hung = [new_domain({"class": "be"}) for _ in range(6)]  # libvirtd serves 5 calls a connection
    pids = [domain.pid for domain in hung]
    try:
        for pid in pids:
            os.kill(pid, signal.SIGSTOP)
        daemon = harness.daemon("1GiB", libvirtd=libvirtd)
        wait_for(lambda: all("occupied" in domain.virsh("domcontrol") for domain in hung),
                 "every hot-add to hang")
        daemon.wait_managed(new_domain({"class": "lc"}).name)
        assert "was lost" not in daemon.log(), "the hot-adds have choked the connection"
        assert daemon.stop() == 0
    finally:
        for pid in filter(is_running, pids):
            os.kill(pid, signal.SIGKILL)


def test_a_hung_libvirtd_delays_no_command_and_no_exit(harness, libvirtd):
    libvirtd.process.send_signal(signal.SIGSTOP)
    try:
        daemon = harness.daemon(libvirtd=libvirtd)
        assert "has not answered" in daemon.status()["host"]["libvirt_problem"]
        assert daemon.stop() == 0
    finally:
        libvirtd.process.send_signal(signal.SIGCONT)


def test_rules_give_a_class_and_a_tag_wins(harness, libvirtd, new_domain):
    nova = ("<metadata><n:instance xmlns:n='http://openstack.org/xmlns/libvirt/nova/1.1'>"
            "<n:flavor name='m1.tiny'/></n:instance></metadata>")
    by_name, by_flavor = new_domain(prefix="ci-"), new_domain(elements=nova)
    tagged = new_domain({"class": "lc"}, prefix="ci-")
    daemon = harness.daemon("1GiB", libvirtd=libvirtd,
                            config="[rule ci]\ndomain = ci-*\nclass = be\nmax = 50%\n")
    assert daemon.wait_managed(by_name.name)["max_bytes"] == 16 * MIB
    assert daemon.wait_managed(tagged.name)["class"] == "lc"
    assert "vmtier.conf:1" in daemon.cli("check", by_name.name).stdout
    assert not daemon.find_vm(by_flavor.name)

    daemon.config_path.write_text("[rule small]\nflavor = m1.*\nclass = lc\n")
    daemon.process.send_signal(signal.SIGHUP)
    assert daemon.wait_managed(by_flavor.name)["class"] == "lc"
    wait_for(lambda: not daemon.find_vm(by_name.name), "the VM without a rule to be let go")


def test_set_needs_a_class_only_for_a_domain_without_one(harness, libvirtd, new_domain):
    ruled = new_domain(prefix="ci-", memory_backing="", start=False)
    plain, broken = new_domain(start=False), new_domain({"class": "gold"}, start=False)
    daemon = harness.daemon("1GiB", libvirtd=libvirtd,
                            config="[rule ci]\ndomain = ci-*\nclass = be\nmax = 50%\n")
    for domain, said in (plain, "no class yet; give --class"), (broken, "'gold' is not a class"):
        before = domain.virsh("dumpxml")
        done = daemon.cli("set", domain.name, "--prepare", check=False)
        assert done.returncode == 1 and said in done.stderr
        assert domain.virsh("dumpxml") == before

    daemon.cli("set", ruled.name, "--prepare")
    assert "memfd" in ruled.virsh("dumpxml") and NAMESPACE not in ruled.virsh("dumpxml")
    daemon.cli("set", ruled.name, "--shares", "7")
    assert tag_of(ruled) == {"class": "be", "max": "50%", "shares": "7"}


def test_a_rule_chooses_the_engine(harness, libvirtd, new_domain):
    domain = new_domain(prefix="old-")
    rule = "[rule old]\ndomain = old-*\nclass = be\nengine = {}\n"
    daemon = harness.daemon("1GiB", libvirtd=libvirtd, config=rule.format("Kernel"))
    wait_reason(daemon, domain, "asks for the kernel engine")
    assert json.loads(daemon.cli("check", domain.name, "--json").stdout)["engine"] == "kernel"

    daemon.config_path.write_text(rule.format("pager"))
    daemon.process.send_signal(signal.SIGHUP)
    wait_for(lambda: daemon.vm(domain.name)["engine"] == "pager", "the other engine")


def test_domains_beyond_the_limit_wait_for_a_place(harness, libvirtd, new_domain):
    daemon = harness.daemon("1GiB", libvirtd=libvirtd, config="[daemon]\nmost-domains = 2\n")
    first, second = new_domain({"class": "lc"}), new_domain({"class": "be"})
    for domain in (first, second):
        daemon.wait_managed(domain.name)
    third = new_domain({"class": "lc"})
    wait_reason(daemon, third, "limit of 2 domains; raise most-domains")
    assert daemon.vm(third.name)["state"] == "unmanaged"
    first.destroy()
    daemon.wait_managed(third.name)

    # Those that depend on the daemon come back, whatever the limit is by then.
    daemon.config_path.write_text("[daemon]\nmost-domains = 1\n")
    daemon.restart()
    for domain in (second, third):
        daemon.wait_managed(domain.name)
