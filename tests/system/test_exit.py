# SPDX-License-Identifier: GPL-2.0-or-later
"""How a daemon ends and how the next one starts: signals, rescue, and state that it refuses."""

import hashlib
import shutil
import signal

import pytest

from tests.lib import BUILD, MIB, holds_for, wait_for
from tests.lib.base import run
from tests.lib.native import NativeVm


@pytest.fixture
def evicted(harness):
    """A daemon, and two VMs that have nothing resident."""
    daemon = harness.daemon()
    vms = [NativeVm(harness, daemon, "lc", "lc"), NativeVm(harness, daemon, "be", "be")]
    for vm in vms:
        vm.fill(16)
        daemon.cli("reclaim", vm.name, "all")
        assert vm.resident_bytes() == 0
    return daemon, vms


def stored_files(daemon):
    return [path for top in (daemon.runtime_dir / "vms", daemon.tier_dir)
            for path in top.resolve().rglob("*") if path.is_file()]


def digests(paths):
    return {path: hashlib.sha256(path.read_bytes()).digest() for path in paths}


def assert_whole_without_daemon(daemon, vms):
    for vm in vms:
        assert vm.resident_bytes() >= 16 * MIB
        assert not vm.verify().engaged
    assert sum(path.stat().st_blocks for path in stored_files(daemon)) * 512 < MIB


def test_sigterm_releases_and_the_next_daemon_attaches_again(evicted):
    daemon, vms = evicted
    assert daemon.stop() == 0
    assert_whole_without_daemon(daemon, vms)
    daemon.start()
    daemon.wait_managed("lc")


def test_sigterm_leaves_recoverable_what_does_not_fit(evicted, harness):
    daemon, vms = evicted
    meminfo = harness.directory / "meminfo"
    meminfo.write_text("MemAvailable: 1024 kB\n")
    daemon.kill()
    command = daemon.command
    daemon.command = lambda: ["unshare", "--user", "--map-root-user", "--mount", "sh", "-c",
                              f'mount --bind {meminfo} /proc/meminfo && exec "$@"', "-", *command()]
    daemon.start()
    for vm in vms:
        daemon.wait_managed(vm.name)
    assert "the host can spare" in daemon.cli("release", "be", check=False).stderr

    assert daemon.stop() == 0
    assert "be is left recoverable" in daemon.log() and "lc is left recoverable" in daemon.log()
    assert [vm.resident_bytes() for vm in vms] == [0, 0]
    daemon.command = command
    daemon.start()
    for vm in vms:
        vm.verify()


def test_upgrade_replaces_the_daemon_without_restoring_pages(evicted, harness):
    daemon, vms = evicted
    daemon.binary = harness.directory / "vmtierd"
    shutil.copy(BUILD / "hostd/vmtierd", daemon.binary)
    daemon.restart()
    daemon.cli("budget", "3GiB")

    daemon.binary.unlink()
    shutil.copy("/bin/false", daemon.binary)
    daemon.process.send_signal(signal.SIGUSR2)
    wait_for(lambda: "not restarting" in daemon.log(), "a broken successor to be turned down")

    daemon.binary.unlink()
    shutil.copy(BUILD / "hostd/vmtierd", daemon.binary)
    daemon.process.send_signal(signal.SIGUSR2)
    wait_for(lambda: daemon.log().count("is ready") == 3, "the successor")
    assert daemon.binary.samefile(f"/proc/{daemon.pid}/exe")
    assert daemon.status()["host"]["budget_bytes"] == 3 << 30
    for vm in vms:
        daemon.wait_managed(vm.name)
        assert vm.resident_bytes() == 0
        vm.verify()


def test_rescue_restores_everything_despite_a_broken_config(evicted):
    daemon, vms = evicted
    daemon.kill()
    daemon.config_path.write_bytes(b"[daemon\nbudget = lots\n\xff\x00")
    daemon.tiers = []
    assert run(daemon.command(), check=False).returncode == 1
    run([*daemon.command(), "--rescue"])
    assert_whole_without_daemon(daemon, vms)


def test_a_second_daemon_is_refused(evicted):
    daemon, vms = evicted
    for extra in [], ["--rescue"]:
        second = run([*daemon.command(), *extra], check=False)
        assert second.returncode == 1 and "another vmtierd is running" in second.stderr
    assert daemon.vm("lc")["state"] == "managed"
    vms[0].verify()


@pytest.mark.parametrize("name", ["vm", "blocks", "store.index"])
def test_a_store_of_an_unknown_version_is_refused_untouched(evicted, name):
    daemon, vms = evicted
    daemon.kill()
    originals = {path: path.read_bytes() for path in daemon.runtime_dir.glob(f"vms/*/{name}")}
    assert len(originals) == 2
    for path, original in originals.items():
        is_text = b"version=1" in original
        path.write_bytes(original.replace(b"version=1", b"version=99") if is_text
                         else original[:8] + b"\x63" + original[9:])
    before = digests(path for path in stored_files(daemon) if path.name != "vm" or name == "vm")

    daemon.start()
    wait_for(lambda: all("refused" in vm.log() for vm in vms), "both VMs to be refused")
    assert "version 99" in daemon.log()
    vms[0].tell("check", 0, 1)
    holds_for(lambda: not vms[0].has_answered(), "the VM waits, and reads no zeros", 0.5)
    daemon.kill()
    assert digests(before) == before

    for path, original in originals.items():
        path.write_bytes(original)
    daemon.start()
    assert vms[0].answer().bad == 0
    for vm in vms:
        vm.verify()


def test_a_vm_whose_store_is_elsewhere_gets_no_zeros(evicted):
    daemon, vms = evicted
    daemon.kill()
    (daemon.runtime_dir / "vms").rename(daemon.runtime_dir / "aside")
    daemon.start()
    vms[0].tell("check", 0, 1)
    wait_for(lambda: "cannot recover" in ((daemon.find_vm("lc") or {}).get("reason") or ""))
    assert not vms[0].has_answered()
    daemon.kill()
    (daemon.runtime_dir / "vms").rename(daemon.runtime_dir / "unused")
    (daemon.runtime_dir / "aside").rename(daemon.runtime_dir / "vms")
    daemon.start()
    assert vms[0].answer().bad == 0
    for vm in vms:
        vm.verify()


def test_a_daemon_that_cannot_see_the_vms_does_not_take_them_for_dead(evicted):
    daemon, vms = evicted
    daemon.kill()
    blind = run(["unshare", "--user", "--map-root-user", "--pid", "--fork", "--mount-proc",
                 *daemon.command(), "--rescue"], check=False)
    assert blind.returncode == 1 and "another PID namespace" in blind.stderr
    daemon.start()
    for vm in vms:
        vm.verify()


def test_a_release_and_a_set_tag_outlive_the_daemon(evicted):
    daemon, vms = evicted
    daemon.cli("release", "lc")
    daemon.cli("set", "be", "--class", "lc", "--shares", "77")
    daemon.restart()
    assert (daemon.wait_managed("be")["class"], daemon.vm("be")["shares"]) == ("lc", 77)
    holds_for(lambda: daemon.vm("lc")["state"] == "released", "lc stays released", 1)
    daemon.cli("set", "lc", "--class", "be")
    daemon.wait_managed("lc")
    vms[0].verify()


def test_reload_takes_good_settings_and_keeps_the_old_ones_over_bad(harness):
    daemon = harness.daemon(config="[daemon]\nbudget = 1GiB\n")
    daemon.config_path.write_text("[daemon]\nbudget = 2GiB\n")
    daemon.process.send_signal(signal.SIGHUP)
    wait_for(lambda: daemon.status()["host"]["budget_bytes"] == 2 << 30, "the new budget")
    daemon.config_path.write_text("[daemon]\nbudget = 3 apples\n")
    daemon.process.send_signal(signal.SIGHUP)
    wait_for(lambda: "keeping the old settings" in daemon.log(), "the complaint")
    assert daemon.status()["host"]["budget_bytes"] == 2 << 30


def test_a_runtime_dir_on_disk_keeps_guest_pages_in_ram(harness):
    daemon = harness.daemon(start=False)
    daemon.runtime_dir = harness.directory / "run"
    daemon.vm_socket = daemon.runtime_dir / "vm.sock"
    daemon.start()
    stores = (daemon.runtime_dir / "vms").resolve()
    harness.on_close(lambda: shutil.rmtree(stores, ignore_errors=True))
    assert run(["stat", "--file-system", "--format=%T", stores]).stdout == "tmpfs\n"
    vm = NativeVm(harness, daemon, "vm")
    vm.fill(4)
    daemon.cli("reclaim", "vm", "all")
    daemon.restart()
    vm.verify()
    assert daemon.stop() == 0 and not stores.exists()
