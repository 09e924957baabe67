# SPDX-License-Identifier: GPL-2.0-or-later
"""vmtier-dkms and `vmtier setup` under systemd. The tests go in order, over three boots."""

import json
import os
import subprocess
from pathlib import Path

import pytest

from bench.lib.swap import HUGE_PAGES, ZSWAP, setting
from tests.lib import MIB, STOCK_QEMU, wait_for
from tests.lib.base import run
from tests.service.host import InstalledLibvirtd, Service, dpkg, install

SWAP = Path("/var/vmtier.swap")
FSTAB = Path("/etc/fstab")
FIRST_STATE = Path("/root/first-state.json")
READAHEAD = Path("/proc/sys/vm/page-cluster")
SETTINGS = (ZSWAP / "enabled", ZSWAP / "compressor", ZSWAP / "zpool", READAHEAD,
            HUGE_PAGES / "khugepaged/max_ptes_swap")
FOLDERS = ("/etc/tmpfiles.d", "/etc/sysctl.d", "/etc/modules-load.d", "/var/lib/vmtier-setup")


def boot(number):
    return pytest.mark.skipif(os.environ.get("VMTIER_BOOT") != str(number),
                              reason=f"it belongs to boot {number}")


def set_up(*words, answer="", status=0):
    done = run(["vmtier", "setup", *words], check=False, input=answer)
    assert done.returncode == status, done.stdout + done.stderr
    return " ".join((done.stdout + done.stderr).split())


def values():
    return [path.read_text().strip() for path in SETTINGS]


def swap_areas():
    return [line.split()[0] for line in Path("/proc/swaps").read_text().splitlines()[1:]]


def state():
    files = [FSTAB, *(path for folder in FOLDERS for path in Path(folder).glob("*"))]
    return {"values": values(), "swap": swap_areas(), "file": SWAP.exists(),
            "module": Path("/proc/vmtier_host").exists(),
            "files": {str(path): path.read_text() for path in files if path.is_file()}}


def assert_set_up():
    assert values() == ["Y", "zstd", "zsmalloc", "0", "0"]
    assert swap_areas() == [str(SWAP)] and state()["module"]
    assert SWAP.stat().st_mode & 0o777 == 0o600 and SWAP.stat().st_size >= 1024 * MIB
    findings = json.loads(run(["vmtier", "doctor", "--json"], check=False).stdout)["findings"]
    assert not [finding for finding in findings if "setup" in (finding["mend"] or "")]


@boot(1)
def test_without_the_module_it_does_the_rest():
    install("vmtier")
    FIRST_STATE.write_text(json.dumps(state()))

    assert "Install vmtier-dkms" in set_up("--yes", "--swap-size", "64MiB")
    assert values()[0] == "Y" and SWAP.stat().st_size == 64 * MIB
    set_up("--undo", "--yes")
    assert state() == json.loads(FIRST_STATE.read_text())


@boot(1)
def test_dkms_builds_the_module_and_loads_nothing():
    install("vmtier-dkms")

    assert "installed" in run(["dkms", "status", "vmtier"]).stdout
    assert state() == json.loads(FIRST_STATE.read_text())


@boot(1)
@pytest.mark.parametrize("answer", ["", "n\n", "yeah\n"])
def test_it_shows_the_changes_and_asks(answer):
    before = state()
    shown = set_up(answer=answer, status=1)

    for words in ("make /var/vmtier.swap of", "from lzo to zstd", "from N to Y", "from 3 to 0",
                  "load vmtier_host", "[y/N]", "nothing has been changed"):
        assert words in shown
    assert state() == before


@boot(1)
def test_it_refuses_a_place_that_cannot_hold_swap(tmp_path):
    before = state()
    Path("/var/precious").write_text("data")

    for words, reason in ((["--swap-file", "/run/swap"], "it is in RAM"),
                          (["--swap-file", "/job/swap"], "no disk of this host"),
                          (["--swap-file", "/sys/swap"], "cannot hold swap, since its file system"),
                          (["--swap-file", "/nowhere/swap"], "No such file"),
                          (["--swap-file", "/var/precious"], "exists"),
                          (["--swap-size", "1TiB"], "too little")):
        assert reason in set_up("--yes", *words, status=1)
    assert state() == before and Path("/var/precious").read_text() == "data"


@boot(1)
def test_it_keeps_what_the_operator_has_set():
    own_swap, own_file = Path("/var/own.swap"), Path("/etc/sysctl.d/90-own.conf")
    run(["sh", "-c", f"fallocate -l 16M {own_swap} && mkswap {own_swap} && swapon {own_swap}"])
    own_file.write_text("vm.page-cluster = 3\n")
    with setting(ZSWAP / "compressor", "lz4"):
        before = state()
        assert f"as you have set it in {own_file}" in set_up("--yes")
        assert values() == ["Y", "lz4", "zsmalloc", "3", "0"] and swap_areas() == [str(own_swap)]
        set_up("--undo", "--yes")
        assert state() == before
    own_file.unlink()
    run(["swapoff", own_swap])


@boot(1)
def test_a_setup_that_is_killed_can_be_run_again_or_undone():
    before = state()
    for words in (["--undo"], []):
        with subprocess.Popen(["vmtier", "setup", "--yes"], stdout=subprocess.DEVNULL) as first:
            wait_for(Path("/var/lib/vmtier-setup/record").exists, "it to begin")
            first.kill()
        wait_for(lambda: run(["sh", "-c", "grep -qsx mkswap /proc/*/comm"], check=False).returncode,
                 "its child to end")
        set_up("--yes", *words)
        if words:
            assert state() == before
    assert_set_up()


@boot(1)
def test_a_second_run_changes_nothing():
    before = state()

    assert "nothing to change" in set_up()
    assert state() == before


@boot(2)
def test_it_has_lasted_over_a_reboot():
    assert_set_up()
    assert "nothing to change" in set_up()


@boot(2)
def test_the_service_samples_a_confined_domain_through_the_module(harness):
    service = Service(harness)
    libvirtd = InstalledLibvirtd(harness, harness.new_directory("virt"))
    domain = libvirtd.domain("web", memory_mib=160, qemu=STOCK_QEMU, memory_backing="")
    harness.on_close(domain.destroy)
    domain.workload.fill(24)
    service.cli("set", "web", "--class", "lc")

    vm = service.wait_managed("web")
    assert (vm["engine"], vm["sampler_source"], vm["engine_limits"]) == ("kernel", "module", None)
    assert vm["huge_bytes"] > 0
    service.cli("reclaim", "web", "32MiB")
    assert service.vm("web")["compressed_bytes"] >= 24 * MIB
    assert "custom monitor" not in domain.virsh("dominfo")

    # With pages in its swap file, and under the running daemon.
    set_up("--undo", answer="y\n")
    assert state() == json.loads(FIRST_STATE.read_text())
    domain.workload.verify()


@boot(3)
def test_the_undo_has_lasted_too():
    assert state() == json.loads(FIRST_STATE.read_text())
    assert "nothing to change" in set_up("--undo")
    dpkg("--purge", "vmtier-dkms")
    assert run(["modinfo", "vmtier_host"], check=False).returncode != 0
