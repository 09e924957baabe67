# SPDX-License-Identifier: GPL-2.0-or-later
"""--prepare, --unprepare and the verdict of `vmtier check`, with a real libvirtd and real QEMUs."""

import itertools
import json
import shutil
from xml.etree import ElementTree

import pytest

from tests.lib import BUILD, QEMU, STOCK_QEMU, wait_for
from tests.lib.base import run
from tests.lib.desktop import DEVICES

_numbers = itertools.count()


@pytest.fixture(scope="module")
def libvirtd(module_harness):
    return module_harness.libvirtd()


@pytest.fixture(scope="module")
def patched(module_harness):
    return module_harness.public_copy(QEMU)


@pytest.fixture(scope="module")
def daemon(module_harness, libvirtd, patched):
    return module_harness.daemon("1GiB", libvirtd=libvirtd,
                                 config=f"[daemon]\nemulator = {patched}\n")


@pytest.fixture
def new_domain(libvirtd, daemon):
    """On the stock QEMU with private RAM, and without a virtio-serial controller."""
    def make(machine="pc", **options):
        def edit(tree):
            tree.find("os/type").set("machine", machine)
            for path in "channel", "controller[@type='virtio-serial']":
                tree.find("devices").remove(tree.find(f"devices/{path}"))

        domain = libvirtd.domain(name, memory_mib=32, qemu=STOCK_QEMU, edit=edit, start=False,
                                 **{"memory_backing": "", **options})
        daemon.cli("set", name, "--class", "lc")
        return domain

    name = f"vm{next(_numbers)}"
    yield make
    libvirtd.virsh("destroy", name, check=False)


def definition(domain):
    return domain.virsh("dumpxml", "--inactive", "--security-info")


def report(daemon, *words):
    return json.loads(daemon.cli(*words, "--json").stdout)


def said(daemon, *words):
    return " ".join(daemon.cli(*words).stdout.split())


@pytest.mark.parametrize("machine", ["pc", "q35"])
def test_one_command_gives_the_pager_and_one_takes_it_back(daemon, new_domain, patched, machine):
    domain = new_domain(machine, elements="<title>é &amp; b</title>",
                        devices="<memballoon model='virtio'/>")
    domain.virsh("start", "--paused")
    before = definition(domain)
    assert "stock QEMU; 'vmtier set' with --prepare would" in said(daemon, "check", domain.name)

    text = said(daemon, "set", domain.name, "--prepare")
    assert f"emulator: {STOCK_QEMU} -> {patched}" in text and "shut the VM down" in text
    assert "Verdict the pager at its next start" in said(daemon, "check", domain.name)
    assert report(daemon, "set", domain.name, "--prepare")["edits"] == []
    domain.destroy()
    domain.virsh("start", "--paused")
    wait_for(lambda: (daemon.find_vm(domain.name) or {}).get("engine") == "pager", "the pager")
    wait_for(lambda: daemon.vm(domain.name)["agent"]["state"] == "absent", "the agent's channel")

    undone = report(daemon, "set", domain.name, "--unprepare")
    assert undone["next_engine"] != "pager" and len(undone["edits"]) > 4
    assert definition(domain) == before
    done = daemon.cli("set", domain.name, "--unprepare", check=False)
    assert done.returncode == 1 and "no record" in done.stderr


@pytest.mark.parametrize("options, cause", [
    ({"memory_backing": "<memoryBacking><locked/></memoryBacking>"}, "locked"),
    ({"devices": "<graphics type='vnc' passwd='sesame'/>"}, "lacks VNC passwords"),
    ({"memory_backing": "<memoryBacking><access mode='shared'/></memoryBacking>",
      "devices": "<interface type='vhostuser'><source type='unix' path='/x' mode='client'/>"
                 "<model type='virtio'/></interface>"}, "vhost-user"),
], ids=["xml", "emulator", "device"])
def test_where_a_blocker_would_remain_it_adds_only_the_channel(daemon, new_domain, options, cause):
    domain = new_domain(**options)
    before = definition(domain)
    result = report(daemon, "set", domain.name, "--prepare")

    assert cause in result["not_prepared"] and result["next_engine"] != "pager"
    assert result["edits"] == ["added a virtio-serial controller", "added the agent's channel"]
    assert set(before.splitlines()) <= set(definition(domain).splitlines())
    assert "memfd" not in definition(domain)
    assert cause in said(daemon, "set", domain.name, "--prepare").partition("Kept")[2]
    daemon.cli("set", domain.name, "--unprepare")
    assert definition(domain) == before


def test_a_graphics_password_is_kept(daemon, new_domain):
    domain = new_domain(devices="<graphics type='vnc' passwd='sesame'/>")
    for option in "--prepare", "--unprepare":
        daemon.cli("set", domain.name, option)
        assert "passwd='sesame'" in definition(domain)


def test_what_libvirt_refuses_is_a_blocker_too(harness, libvirtd, new_domain, patched):
    hidden = harness.new_directory("private")
    hidden.chmod(0o700)
    emulator = shutil.copy(patched, hidden)
    (hidden / patched.name).chmod(0o700)
    if (hidden / patched.name).stat().st_uid == libvirtd.directory.stat().st_uid:
        pytest.skip("libvirtd runs as this user")
    daemon = harness.daemon(libvirtd=libvirtd, config=f"[daemon]\nemulator = {emulator}\n")
    domain = new_domain()

    assert "libvirt" in report(daemon, "set", domain.name, "--prepare")["not_prepared"]
    assert ElementTree.fromstring(definition(domain)).findtext("*/emulator") == str(STOCK_QEMU)


def test_a_saved_domain_is_judged_as_it_will_come_back(daemon, new_domain):
    domain = new_domain()
    domain.virsh("start", "--paused")
    domain.virsh("managedsave")
    assert report(daemon, "set", domain.name, "--prepare")["next_engine"] != "pager"
    domain.virsh("managedsave-remove")
    assert report(daemon, "check", domain.name)["next_engine"] == "pager"


@pytest.mark.parametrize("emulator, verdict", [(QEMU, "will not start"), (STOCK_QEMU, "stock")])
def test_check_names_what_the_slim_qemu_lacks(emulator, verdict):
    xml = (f"<domain><name>a</name><memory>1024</memory><devices><emulator>{emulator}</emulator>"
           f"{DEVICES}<disk><source protocol='rbd'/><encryption/></disk></devices></domain>")
    result = json.loads(run([BUILD / "cli/vmtier", "check", "-", "--json", "--qemu", QEMU],
                            input=xml).stdout)

    assert set(result["emulator_lacks"]) == {"SPICE", "QXL video", "USB redirection", "a TPM",
                                             "RBD disks", "encrypted disks"}
    assert verdict in result["next_engine_reason"] and "a TPM" in result["next_engine_reason"]


def test_doctor_warns_of_the_slim_qemu(daemon):
    done = daemon.cli("doctor", "--json", "--qemu", QEMU, check=False)
    verdicts = {found["name"]: found["verdict"] for found in json.loads(done.stdout)["findings"]}

    assert (verdicts["qemu"], verdicts["qemu build"]) == ("ok", "warn")
