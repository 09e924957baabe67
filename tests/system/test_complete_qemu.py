# SPDX-License-Identifier: GPL-2.0-or-later
"""The QEMU of the package, against the stock one with its modules. ./run install-test builds it."""

import json
import re

import pytest

from tests.lib import BUILD, STOCK_QEMU, QmpError, wait_for
from tests.lib.bare import BareQemu
from tests.lib.base import require_built, run
from tests.lib.churn import evicting
from tests.lib.desktop import COMPLETE_QEMU, DEVICES

pytestmark = pytest.mark.slow

SECRET = ["--object", "secret,id=key,data=sesame"]


@pytest.fixture(autouse=True)
def built():
    require_built(COMPLETE_QEMU)


@pytest.mark.parametrize("words, example", [
    ("-device help", "usb-redir"), ("-machine help", "q35"), ("-drive format=help", "rbd"),
    ("-chardev help", "socket"), ("-tpmdev help", "emulator"), ("-netdev help", "vde"),
    ("-object help", "tls-creds-x509"), ("-display help", "gtk"), ("-audiodev help", "pa"),
])
def test_it_has_all_that_the_stock_one_has(words, example):
    def listed(qemu):
        done = run([qemu, *words.split()], check=False)
        return set(re.findall(r"[\w.-]+", done.stdout or done.stderr))

    stock = listed(STOCK_QEMU)
    assert example in stock, "the stock QEMU lacks its module packages"
    assert stock - listed(COMPLETE_QEMU) == set()


def test_it_has_the_types_that_only_a_loaded_module_shows(harness):
    def types(program):
        qemu = BareQemu(harness, ["-S"], policy=None, accel="tcg", qemu=program)
        return {found["name"] for found in qemu.qmp.execute("qom-list-types")}

    stock = types(STOCK_QEMU)
    assert {"chardev-spicevmc", "chardev-braille", "qxl", "tpm-emulator"} <= stock
    assert stock - types(COMPLETE_QEMU) == set()


def test_check_and_doctor_find_nothing_missing():
    disks = "".join(f"<disk><source protocol='{name}' tls='yes'/><encryption/></disk>"
                    for name in ("rbd", "iscsi", "gluster", "nfs", "ssh", "https"))
    xml = (f"<domain><name>a</name><memory>1024</memory><os><type machine='q35'/></os><devices>"
           f"{DEVICES}{disks}<smartcard/><hostdev type='usb'/><graphics type='egl-headless'/>"
           "<audio type='pulseaudio'/></devices></domain>")
    vmtier = [BUILD / "cli/vmtier", "--runtime-dir", "/nonexistent"]

    done = run([*vmtier, "check", "-", "--json", "--qemu", COMPLETE_QEMU], input=xml)
    assert json.loads(done.stdout)["emulator_lacks"] == []
    assert "slim" not in run([*vmtier, "doctor", "--qemu", COMPLETE_QEMU], check=False).stdout


def test_it_reads_a_qcow2_image_that_zstd_has_packed(harness):
    raw, packed = harness.disk(1), harness.directory / "packed.qcow2"
    raw.write_bytes(b"\x5a" * 65536)
    run(["qemu-img", "convert", "-c", "-O", "qcow2", "-o", "compression_type=zstd", raw, packed])
    guest = harness.guest(qemu=COMPLETE_QEMU, args=["-drive", f"file={packed},if=virtio"])

    assert guest.run("tr -cd Z </dev/vda | wc -c").strip() == "65536"


def test_h1_a_luks_disk_keeps_every_byte_during_eviction(harness):
    image = harness.directory / "luks.img"
    run(["qemu-img", "create", *SECRET, "-f", "luks", "-o", "key-secret=key,iter-time=500", image,
         "64M"])
    daemon = harness.daemon("1GiB")
    guest = harness.guest("db", daemon, qemu=COMPLETE_QEMU, args=[
        *SECRET, "-drive", f"file={image},format=luks,key-secret=key,if=virtio,cache=none"])
    daemon.wait_managed("db")
    guest.workload.fill(32)
    guest.workload.disk()

    with evicting(daemon, "db") as churn:
        churn.wait_rounds(10)
        wait_for(lambda: guest.workload.counters().disk_reads > 200, "the disk to be used")
    guest.workload.verify()


def test_h6_pvrdma_is_refused(harness):
    if '"pvrdma"' not in run([COMPLETE_QEMU, "-device", "help"]).stdout:
        pytest.skip("this QEMU has no pvrdma")
    qemu = BareQemu(harness, qemu=COMPLETE_QEMU)
    qemu.engaged()
    with pytest.raises(QmpError, match="releases this VM: pvrdma"):
        qemu.add_device("pvrdma")


def test_h5_a_blkio_driver_that_passes_ram_on_is_refused(harness, vhost_user_disk):
    if "virtio-blk-vhost-user" not in run([COMPLETE_QEMU, "-drive", "format=help"]).stdout:
        pytest.skip("this QEMU has no blkio")
    qemu = BareQemu(harness, qemu=COMPLETE_QEMU)
    qemu.engaged()
    with pytest.raises(QmpError, match="releases this VM: .*blkio"):
        qemu.qmp.execute("blockdev-add", {"driver": "virtio-blk-vhost-user", "node-name": "disk",
                                          "path": str(vhost_user_disk), "cache": {"direct": True}})
