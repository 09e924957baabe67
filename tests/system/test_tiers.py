# SPDX-License-Identifier: GPL-2.0-or-later
"""Tiers come and go under running VMs."""

import json
import os

from tests.lib import wait_for
from tests.lib.base import MIB
from tests.lib.native import NativeVm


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
