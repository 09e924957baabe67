# SPDX-License-Identifier: GPL-2.0-or-later
"""A tier in a file on a DAX mount. The daemon runs in a guest, which has the persistent memory."""

import json

from tests.lib import BUILD, MIB, PAGE, STOCK_QEMU, Image, wait_for
from tests.lib.native import EVERY_PAGE, KINDS

TIER = "/pmem/tier"
RUNTIME = "/tmp/vmtier"
VM_MIB = 16
PAGES = VM_MIB * MIB // PAGE
IMAGE = Image(modules=["nd_e820", "nd_pmem", "crc32c_generic", "ext4"], append="memmap=64M!256M",
              programs=["/sbin/mkfs.ext4", BUILD / "hostd/vmtierd", BUILD / "cli/vmtier",
                        BUILD / "tests/client/native-vm"])


def cli(guest, words):
    return guest.run(f"vmtier --runtime-dir {RUNTIME} {words}")


def start_daemon(guest):
    """Returns its process id."""
    pid = guest.run(f"vmtierd --config /dev/null --runtime-dir {RUNTIME} --connect none "
                    f"--tier {TIER} >>/dev/console 2>&1 & echo $!")
    wait_for(lambda: guest.try_run(f"vmtier --runtime-dir {RUNTIME} status")[0] == 0, "vmtierd")
    return int(pid)


def ask_vm(guest, command):
    guest.run(f"echo {command} >/tmp/commands")
    return json.loads(guest.run("head -n 1 /tmp/answers"))


def wait_managed(guest):
    def managed():
        vms = json.loads(cli(guest, "status --json"))["vms"]
        return next((vm for vm in vms if vm["state"] == "managed"), None)

    return wait_for(managed, "the VM to be managed")


def test_pages_on_a_dax_file_outlive_a_crash(harness):
    guest = harness.guest(image=IMAGE, memory_mib=384, qemu=STOCK_QEMU)
    wait_for(lambda: guest.try_run("test -b /dev/pmem0")[0] == 0, "the persistent memory")
    # With dax=always, the mount fails on a device that has no DAX.
    guest.run("mkfs.ext4 -q -b 4096 /dev/pmem0 && mkdir /pmem && "
              f"mount -t ext4 -o dax=always /dev/pmem0 /pmem && fallocate -l 40M {TIER}")
    assert "dax=always" in guest.run("grep /pmem /proc/mounts")
    daemon = start_daemon(guest)
    guest.run(f"mkfifo /tmp/commands /tmp/answers; native-vm {RUNTIME}/vm.sock vm be '' '' '' "
              f"{VM_MIB} 1 <>/tmp/commands 1<>/tmp/answers 2>/dev/console &")
    ask_vm(guest, "attach")
    wait_managed(guest)
    ask_vm(guest, f"fill {PAGES} {KINDS.index('random')}")

    cli(guest, "reclaim vm all")
    assert wait_managed(guest)["disk_bytes"] == VM_MIB * MIB
    guest.run(f"kill -9 {daemon}; while [ -e /proc/{daemon}/fd/0 ]; do sleep 0.1; done")
    start_daemon(guest)

    counters = ask_vm(guest, f"check 0 {EVERY_PAGE}")
    assert (counters["pages"], counters["bad"]) == (PAGES, 0)
    assert wait_managed(guest)["swap_ins_disk"] > 0
