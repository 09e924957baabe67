# SPDX-License-Identifier: GPL-2.0-or-later
"""A domain as virt-manager makes it, on the QEMU of the package. ./run install-test builds that."""

import os
import shutil
from pathlib import Path
from xml.etree import ElementTree

import pytest

from tests.lib import MIB, STOCK_QEMU, Image, Kernel, wait_for
from tests.lib.base import run
from tests.lib.desktop import COMPLETE_QEMU, DEVICES
from tests.lib.libvirt import hand_over
from tests.lib.tap import MODULES, LibvirtdWithTap

NIC = ("<interface type='ethernet'><target dev='tap0' managed='no'/><model type='virtio'/>"
       "<driver name='vhost'/><rom enabled='no'/></interface>")
FIRMWARE = Path("/usr/share/OVMF")


def define(harness, libvirtd):
    def edit(tree):
        tree.find("os/type").set("machine", "q35")
        tree.find("os/kernel").text = str(directory / "bzImage")
        tree.find("devices/controller[@type='usb']").set("model", "qemu-xhci")
        tree.find("os").extend(ElementTree.fromstring(
            f"<os><loader readonly='yes' type='pflash'>{FIRMWARE}/OVMF_CODE_4M.fd</loader>"
            f"<nvram>{directory}/OVMF_VARS_4M.fd</nvram></os>"))

    directory = harness.new_directory("desktop")
    shutil.copy(FIRMWARE / "OVMF_VARS_4M.fd", directory)
    shutil.copy(Kernel.get().directory / "bzImage", directory)
    run(["qemu-img", "create", "-f", "qcow2", directory / "disk", "64M"])
    hand_over(*directory.iterdir())
    disk = (f"<disk type='file'><source file='{directory}/disk'/><target dev='vda' bus='virtio'/>"
            "<driver name='qemu' type='qcow2' cache='none'/></disk>")
    return libvirtd.domain("desktop", {"class": "lc"}, memory_mib=320, qemu=STOCK_QEMU,
                           image=Image(modules=MODULES), memory_backing="", edit=edit,
                           devices=DEVICES + NIC + disk, start=False)


def assert_works(domain, end, emulator):
    descriptors = [os.readlink(path) for path in Path(f"/proc/{domain.pid}/fd").iterdir()]
    assert os.readlink(f"/proc/{domain.pid}/exe") == str(emulator)
    assert "/dev/vhost-net" in descriptors
    end.connect(domain)
    end.echo()
    end.hang_up(domain)
    # TPM2_GetRandom for 8 bytes, whose answer has 20.
    assert domain.run(r"(printf '\200\1\0\0\0\14\0\0\1\173\0\10'; head -c 20 <&1 >/tmp/random) "
                      "1<>/dev/tpmrm0; wc -c </tmp/random").strip() == "20"
    domain.workload.verify()


def page_out(daemon, domain):
    assert daemon.wait_managed(domain.name)["engine"] == "pager"
    daemon.cli("reclaim", domain.name, "all")
    assert daemon.vm(domain.name)["compressed_bytes"] > 16 * MIB


@pytest.mark.slow
@pytest.mark.timeout(3600)
def test_it_starts_is_paged_and_migrates_to_the_stock_qemu_and_back(harness):
    ours = harness.public_copy(COMPLETE_QEMU)
    here, there = LibvirtdWithTap(harness), LibvirtdWithTap(harness)
    daemon = harness.daemon("1GiB", libvirtd=here.libvirtd, config=f"[daemon]\nemulator = {ours}\n")
    domain = define(harness, here.libvirtd)

    assert "Verdict the pager" in daemon.cli("set", domain.name, "--prepare").stdout
    domain.start()
    domain.run("test -d /sys/firmware/efi")
    domain.workload.fill(24)
    domain.workload.disk()
    page_out(daemon, domain)
    assert_works(domain, here, ours)

    page_out(daemon, domain)
    domain.migrate(there.libvirtd, emulator=STOCK_QEMU)
    assert_works(domain, there, STOCK_QEMU)

    wait_for(lambda: not daemon.find_vm(domain.name), "the daemon to see it go")
    domain.migrate(here.libvirtd, emulator=ours)
    page_out(daemon, domain)
    assert_works(domain, here, ours)
