# SPDX-License-Identifier: GPL-2.0-or-later
"""The kernel engine, as far as it goes without a cgroup of the VM's own: the lab has the rest."""

import contextlib
import json
import os
from pathlib import Path

import pytest

from bench.lib.swap import ZSWAP, kernel_swap, setting
from tests.lib import MIB, PAGE, QEMU, ROOT, STOCK_QEMU, holds_for, wait_for
from tests.lib.agent import CHANNEL, agent_image, start_agent, start_swap, wait_agent
from tests.lib.base import run
from tests.lib.host_memory import HostMemory
from tests.lib.native import NativeVm

GIB = 1024 * MIB
MEMFD = "<memoryBacking><source type='memfd'/></memoryBacking>"

pytestmark = pytest.mark.skipif(os.geteuid() != 0 or not ZSWAP.exists(),
                                reason="switching on swap and zswap takes root, and CONFIG_ZSWAP")


@pytest.fixture(scope="module")
def libvirtd(module_harness):
    return module_harness.libvirtd()


@pytest.fixture
def daemon(harness, libvirtd):
    return harness.daemon("8GiB", libvirtd=libvirtd)


@pytest.fixture
def swap(harness):
    with kernel_swap(harness.new_directory("swap"), 512, zswap=True):
        yield


@pytest.fixture
def new_domain(libvirtd, request):
    """Paused before its first instruction, unless it is to boot."""
    with contextlib.ExitStack() as stack:
        def make(policy, name=None, boot=False, qemu=STOCK_QEMU, memory_mib=64, **options):
            domain = libvirtd.domain(name or request.node.name[-40:], policy, qemu=qemu,
                                     start=False, memory_mib=memory_mib, **options)
            domain.virsh("start", *[] if boot else ["--paused"])
            stack.callback(libvirtd.virsh, "destroy", domain.name, check=False)
            return domain

        yield make


def numa(*cells):
    """Each cell is its size in MiB, and more attributes."""
    lines = (f"<cell id='{index}' cpus='{index}' memory='{mib}' unit='MiB' {more}/>"
             for index, (mib, more) in enumerate(cells))
    return f"<numa>{''.join(lines)}</numa>"


def wait_vm(daemon, domain, **wanted):
    def reached():
        vm = daemon.find_vm(domain.name)
        return vm if vm and all(vm[key] == value for key, value in wanted.items()) else None

    return wait_for(reached, f"{domain.name} to have {wanted}")


def wait_reason(daemon, domain, text):
    wait_for(lambda: text in ((daemon.find_vm(domain.name) or {}).get("reason") or ""), text)
    return daemon.vm(domain.name)


def swap_areas():
    return Path("/proc/swaps").read_text().splitlines()[1:]


def test_missing_swap_is_named_and_never_switched_on(harness, daemon, new_domain):
    if swap_areas():
        pytest.skip("this machine has swap")
    domain = new_domain({"class": "lc"})
    vm = wait_reason(daemon, domain, "vmtier setup")
    assert vm["state"] == "unmanaged" and "stock QEMU" in vm["reason"]
    assert not swap_areas()

    with kernel_swap(harness.new_directory("swap"), 64, zswap=False):
        wait_reason(daemon, domain, "has switched that on")
        with setting(ZSWAP / "enabled", "Y"):
            vm = wait_vm(daemon, domain, state="managed", engine="kernel")
    assert "stock QEMU" in vm["engine_reason"]
    assert "whatever the class" in vm["engine_limits"]
    assert "stock QEMU" in " ".join(daemon.cli("status").stdout.split())


NOVA = """<nova:instance xmlns:nova="http://openstack.org/xmlns/libvirt/nova/1.1">
<nova:name>web</nova:name><nova:flavor name="db.large"><nova:memory>64</nova:memory></nova:flavor>
</nova:instance>"""
OVIRT = """<ovirt-vm:vm xmlns:ovirt-vm="http://ovirt.org/vm/1.0">
<ovirt-vm:clusterVersion>4.7</ovirt-vm:clusterVersion></ovirt-vm:vm>"""


@pytest.mark.parametrize("metadata, name, vm_class, platform", [
    (NOVA, "instance-0000002a", "lc", "OpenStack Nova"), (OVIRT, "build-7", "be", "oVirt")],
    ids=["nova", "ovirt"])
def test_the_guides_rules_last_when_a_platform_writes_the_xml_anew(
        swap, harness, libvirtd, new_domain, metadata, name, vm_class, platform):
    guide = (ROOT / "docs/operating.md").read_text().partition("## OpenStack and oVirt")[2]
    rules = guide.partition("```ini\n")[2].partition("```")[0]
    domain = new_domain(None, name, memory_backing="", elements=f"<metadata>{metadata}</metadata>")
    daemon = harness.daemon("8GiB", libvirtd=libvirtd, config=rules)
    assert platform in " ".join(daemon.cli("check", domain.directory / "domain.xml").stdout.split())
    assert json.loads(daemon.cli("check", name, "--json").stdout)["next_engine"] == "kernel"
    wait_vm(daemon, domain, state="managed", engine="kernel")

    domain.destroy()
    domain.virsh("undefine")
    libvirtd.virsh("create", domain.directory / "domain.xml", "--paused")
    wait_for(lambda: [(vm["pid"], vm["engine"], vm["class"]) for vm in daemon.status()["vms"]]
             == [(domain.pid, "kernel", vm_class)], "the new domain to be managed")
    assert "vmtier:" not in domain.virsh("dumpxml")


def test_tag_forces_either_engine(swap, daemon, new_domain):
    domain = new_domain({"class": "lc"}, qemu=QEMU)
    wait_vm(daemon, domain, state="managed", engine="pager")

    daemon.cli("set", domain.name, "--class", "lc", "--engine", "kernel")
    assert "tag" in wait_vm(daemon, domain, state="managed", engine="kernel")["engine_reason"]
    assert 'engine="kernel"' in domain.virsh("dumpxml", "--inactive")

    for engine, expected in [("pager", "pager"), ("kernel", "kernel"), ("auto", "pager")]:
        daemon.cli("set", domain.name, "--class", "lc", "--engine", engine)
        wait_vm(daemon, domain, state="managed", engine=expected)
    refusal = daemon.cli("set", domain.name, "--class", "lc", "--engine", "zswap", check=False)
    assert refusal.returncode == 2 and "auto, pager or kernel" in refusal.stderr


def test_tag_that_allows_only_the_pager_leaves_a_stock_qemu_unmanaged(swap, daemon, new_domain):
    domain = new_domain({"class": "be"})
    wait_vm(daemon, domain, engine="kernel")
    domain.tag({"class": "be", "engine": "pager"})
    assert "stock QEMU" in wait_reason(daemon, domain, "allows only the pager")["reason"]


def test_map_follows_nodes_the_hole_below_4_gib_and_hot_plug(swap, daemon, new_domain):
    def extent():
        cells = json.loads(daemon.cli("map", domain.name, "--json").stdout)["cells"]
        return (sum(cell["size_bytes"] for cell in cells) // MIB,
                max(cell["address"] + cell["size_bytes"] for cell in cells))

    domain = new_domain({"class": "be"}, memory_mib=4096, vcpus=2, memory_backing="",
                        cpu=numa((1024, ""), (3072, "")),
                        elements="<maxMemory slots='1' unit='GiB'>8</maxMemory>")
    vm = wait_vm(daemon, domain, engine="kernel", ram_bytes=4 * GIB)
    assert vm["resident_bytes"] < 128 * MIB
    # The first MiB is partly video memory and firmware; RAM below 4 GiB ends at 3.
    assert extent() == (4095, 5 * GIB)

    (domain.directory / "dimm.xml").write_text(
        "<memory model='dimm'><target><size unit='MiB'>128</size><node>0</node></target></memory>")
    domain.virsh("attach-device", domain.directory / "dimm.xml")
    wait_vm(daemon, domain, engine="kernel", ram_bytes=4 * GIB + 128 * MIB)
    assert extent() == (4095 + 128, 5 * GIB + 128 * MIB)


def test_ended_vm_leaves_nothing_behind(swap, daemon, new_domain):
    domain = new_domain({"class": "be"})
    wait_vm(daemon, domain, engine="kernel")
    daemon.kill()
    domain.destroy()
    daemon.start()
    wait_for(lambda: not list((daemon.runtime_dir / "vms").iterdir()), "its files to go")
    assert not daemon.status()["vms"]


def test_guest_shares_the_budget_with_the_pager_and_gets_every_page_back(harness, swap, daemon,
                                                                         new_domain):
    domain = new_domain({"class": "lc"}, boot=True, memory_mib=192, vcpus=2, memory_backing=MEMFD,
                        cpu=numa((96, "memAccess='shared'"), (96, "memAccess='private'")))
    domain.workload.fill(64)
    wait_vm(daemon, domain, engine="kernel")
    memory = HostMemory(domain)
    paged = NativeVm(harness, daemon, "paged", "be", 32)
    paged.fill(24, "text")
    domain.pause()

    def vm():
        return daemon.vm(domain.name)

    def evict():
        daemon.cli("reclaim", domain.name, "all")
        assert full - memory.mapped_bytes() > 100 * MIB

    full = memory.mapped_bytes()
    before = budget = daemon.status()["host"]["used_bytes"]
    # In steps, since the guest's pages of zeros go even before BE data.
    while daemon.vm("paged")["disk_bytes"] < 20 * MIB:
        daemon.cli("budget", budget := budget - 22 * MIB)
        wait_for(lambda: daemon.status()["host"]["used_bytes"] <= budget, "the budget to be met")
    assert full - memory.mapped_bytes() >= before - budget - 28 * MIB
    holds_for(lambda: full - memory.mapped_bytes() < before - budget + 36 * MIB,
              "no more to go than need be", 2)
    assert vm()["compressed_bytes"] + vm()["disk_bytes"] == pytest.approx(
        full - memory.mapped_bytes(), abs=4 * MIB)
    daemon.cli("budget", "8GiB")

    evict()
    daemon.restart()
    assert wait_vm(daemon, domain, engine="kernel")["resident_bytes"] < 8 * MIB
    domain.resume()
    domain.workload.verify()
    domain.pause()
    wait_for(lambda: (vm()["swap_ins_pool"] + vm()["swap_ins_disk"]) * PAGE >= 64 * MIB, "swap-ins")

    for let_go in (lambda: daemon.cli("release", domain.name), daemon.stop,
                   lambda: (daemon.kill(), run([*daemon.command(), "--rescue"]))):
        if not daemon.running:
            daemon.start()
        daemon.cli("set", domain.name, "--class", "lc")
        wait_vm(daemon, domain, state="managed")
        evict()
        let_go()
        assert memory.mapped_bytes() == pytest.approx(full, abs=8 * MIB)
    domain.resume()
    domain.workload.verify()


def test_agent_hides_what_the_kernel_has_evicted(harness, swap, daemon, new_domain):
    # libvirt puts the name in the channel's path, which has to be short.
    domain = new_domain({"class": "be"}, name="a", boot=True, memory_mib=192, memory_backing="",
                        image=agent_image("6.12"), disks=[harness.disk(64)],
                        devices=f"<channel type='unix'><target type='virtio' name='{CHANNEL}'/>"
                                "</channel>")
    group = "/sys/fs/cgroup/load"
    start_swap(domain)
    start_agent(domain)
    domain.run(f"mkdir {group}; echo +memory >{group}/../cgroup.subtree_control; "
               "echo never >/sys/kernel/mm/transparent_hugepage/enabled")
    domain.workload.start(group)
    domain.workload.fill(16)
    _, addresses = domain.workload.addresses()
    wait_agent(daemon, domain.name)

    daemon.cli("reclaim", domain.name, "all")
    wait_agent(daemon, domain.name, hidden_bytes=14 * MIB)
    domain.run(f"echo 1G >{group}/memory.reclaim || true")
    assert HostMemory(domain).present_share(addresses) < 0.2
    domain.workload.verify()
