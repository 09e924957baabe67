# SPDX-License-Identifier: GPL-2.0-or-later
"""Tiers come and go under running VMs."""

import errno
import json
import os
import signal
import subprocess

import pytest

from tests.lib import wait_for
from tests.lib.base import MIB
from tests.lib.faulty_disk import HANG, FaultyDisk, small_disk
from tests.lib.native import EVERY_PAGE, NativeVm

mounts = pytest.mark.skipif(os.geteuid() != 0, reason="mounting a small disk needs root")


def tiers(daemon):
    listing = json.loads(daemon.cli("tier", "list", "--json").stdout)
    return {tier["path"]: tier for tier in listing["tiers"]}


def test_a_guest_keeps_its_memory_while_its_tier_is_replaced(harness):
    daemon = harness.daemon()
    guest = harness.guest("guest", daemon, "class=be")
    daemon.wait_managed("guest")
    guest.workload.fill(48)
    daemon.cli("reclaim", "guest", "all")
    guest.workload.hot(4)
    new = harness.new_directory("tier")

    daemon.cli("tier", "add", new, "--size", "1GiB", "--price", "2")
    daemon.cli("tier", "drain", daemon.tier_dir)

    assert not any(daemon.tier_dir.iterdir())
    (tier,) = daemon.status()["tiers"]
    assert (tier["path"], tier["limit_bytes"], tier["health"]) == (str(new), 1024 * MIB, "ok")
    assert min(tier["used_bytes"], tier["written_bytes"]) >= 40 * MIB
    assert tier["latency_ns"] > 0
    assert tier["cost"] == 2 * tier["peak_bytes"] / (1024 * MIB)
    guest.workload.verify()


@mounts
def test_a_tier_without_a_size_shows_what_it_can_hold(harness):
    def size():
        return tiers(daemon)[str(disk)]["limit_bytes"]

    disk = small_disk(harness, 200)
    (disk / "image").write_bytes(bytes(100 * MIB))
    daemon = harness.daemon(tiers=[disk], config="[tiers]\nkeep-free = 8MiB\n")
    assert size() == 80 * MIB  # a tenth of the disk stays free

    NativeVm(harness, daemon, "vm", "be", 32).fill(32)
    daemon.cli("reclaim", "vm", "all")
    (disk / "another image").write_bytes(bytes(40 * MIB))
    wait_for(lambda: size() == 40 * MIB, "the size to follow the other files")


@mounts
def test_a_drain_counts_only_the_room_that_other_files_leave(harness):
    disk = small_disk(harness, 200)
    daemon = harness.daemon()
    NativeVm(harness, daemon, "vm", "be", 32).fill(32)
    daemon.cli("reclaim", "vm", "all")
    (disk / "image").write_bytes(bytes(180 * MIB))
    daemon.cli("tier", "add", disk)
    done = daemon.cli("tier", "drain", daemon.tier_dir, check=False, timeout=60)
    assert done.returncode == 1 and "the others have room for" in done.stderr


def test_draining_back_and_forth_under_load_and_kills(harness):
    daemon = harness.daemon()
    vm = NativeVm(harness, daemon, "vm", "be", 32)
    vm.fill(32)
    vm.churn()
    old, new = daemon.tier_dir, harness.new_directory("tier")
    for _ in range(3):
        daemon.cli("reclaim", "vm", "all")
        daemon.cli("tier", "add", new)
        daemon.cli("tier", "drain", old)
        assert not any(old.iterdir())
        daemon.restart()
        daemon.wait_managed("vm")
        old, new = new, old
    vm.stop()
    vm.verify()


def test_a_tier_added_at_run_time_comes_back_after_a_crash(harness):
    daemon = harness.daemon(tiers=[])
    vm = NativeVm(harness, daemon, "vm", "be", 16)
    vm.fill(16)
    file = harness.disk(32)
    daemon.cli("tier", "add", file, "--price", "3")
    daemon.cli("reclaim", "vm", "all")
    assert vm.resident_bytes() == 0

    daemon.restart()
    vm.verify()
    tier = tiers(daemon)[str(file)]
    assert (tier["kind"], tier["price"]) == ("file", 3)
    vm.kill()
    wait_for(lambda: tiers(daemon)[str(file)]["used_bytes"] == 0, "the VM's space to be freed")


def test_a_drain_outlasts_a_crash_and_a_reload(harness):
    disk = FaultyDisk(harness)
    daemon = harness.daemon(tiers=[disk.path])
    harness.on_close(disk.heal)
    vm = NativeVm(harness, daemon, "vm", "be", 16)
    vm.fill(16)
    daemon.cli("reclaim", "vm", "all")
    new = harness.new_directory("tier")
    daemon.cli("tier", "add", new)

    disk.set(read_errno=errno.EIO)
    with subprocess.Popen([daemon.cli_binary, "--runtime-dir", daemon.runtime_dir, "tier", "drain",
                           disk.path], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL):
        try:
            wait_for(lambda: tiers(daemon)[str(disk.path)]["health"] == "draining", "the drain")
        finally:
            daemon.kill()
    daemon.start()
    daemon.wait_managed("vm")
    daemon.process.send_signal(signal.SIGHUP)
    wait_for(lambda: "reloaded" in daemon.log(), "the reload")
    assert tiers(daemon)[str(disk.path)]["health"] == "draining"

    disk.heal()
    wait_for(lambda: list(tiers(daemon)) == [str(new)], "the drain to end")
    assert vm.resident_bytes() == 0
    vm.verify()


def test_a_hung_tier_holds_up_no_recovery_and_no_reload(harness):
    disk = FaultyDisk(harness)
    daemon = harness.daemon()
    harness.on_close(disk.heal)
    vm = NativeVm(harness, daemon, "vm", "be", 16)
    vm.fill(16)
    daemon.cli("reclaim", "vm", "all")

    disk.set(read_pace=HANG, write_pace=HANG)
    daemon.tiers = [disk.path, daemon.tier_dir]
    daemon.restart()
    daemon.process.send_signal(signal.SIGHUP)
    wait_for(lambda: "reloaded" in daemon.log(), "the reload")
    vm.verify()
    assert f"tier {disk.path} is slow to answer" in daemon.log()
    assert list(tiers(daemon)) == [str(daemon.tier_dir)]

    disk.heal()
    wait_for(lambda: str(disk.path) in tiers(daemon), "the tier to be taken into use")


def damage_word(daemon, frame):
    (index,) = (daemon.runtime_dir / "vms").glob("*/store.index")
    with index.open("r+b") as file:
        os.pwrite(file.fileno(), bytes(8), 512 + 8 * frame)


def test_a_damaged_index_word_holds_up_only_the_touch_of_its_page(harness):
    daemon = harness.daemon()
    vm = NativeVm(harness, daemon, "vm", "lc", 16)
    vm.fill(16)
    daemon.kill()
    damage_word(daemon, 7)  # of a resident page, so nothing is lost
    daemon.start()
    daemon.wait_managed("vm")
    vm.verify()

    daemon.cli("reclaim", "vm", "all")
    daemon.kill()
    damage_word(daemon, 1000)
    daemon.start()
    assert vm.ask("check", 0, 1000).bad == 0
    assert vm.ask("check", 1001, EVERY_PAGE).bad == 0
    assert "frame 1000 of vm is damaged" in daemon.log()
    vm.tell("check", 1000, 1)
    wait_for(lambda: vm.has_answered() or daemon.vm("vm")["alarm"], "an alarm")
    assert not vm.has_answered(), vm.answer()
    assert daemon.cli("release", "vm", check=False).returncode == 1


def test_refusals_name_the_cause_and_change_nothing(harness):
    daemon = harness.daemon()
    vm = NativeVm(harness, daemon, "vm", "be", 16)
    vm.fill(16)
    daemon.cli("reclaim", "vm", "all")
    precious = harness.directory / "precious"
    contents = os.urandom(8 * MIB)
    precious.write_bytes(contents)

    for words, cause in [(["add", precious], "holds other data"),
                         (["drain", precious], "is not a tier"),
                         (["drain", daemon.tier_dir], "add a tier first")]:
        refusal = daemon.cli("tier", *words, check=False)
        assert refusal.returncode == 1 and cause in refusal.stderr
    assert precious.read_bytes() == contents
    assert [tier["health"] for tier in tiers(daemon).values()] == ["ok"]
    vm.verify()
