# SPDX-License-Identifier: GPL-2.0-or-later
"""The budget, min, max and shares, and the commands that move memory, on two real guests."""

import json

import pytest

from tests.lib import MIB, holds_for, wait_for

PLENTY = "2GiB"
FILL_MIB = 64


class Pair:
    """Two equal guests, whose memory is nearly all cold."""

    def __init__(self, harness):
        self.daemon = harness.daemon(PLENTY)
        self.guests = [harness.guest(name, self.daemon, "class=be", wait=False) for name in "ab"]
        for seed, guest in enumerate(self.guests):
            self.daemon.wait_managed(guest.name)
            guest.workload.fill(FILL_MIB, seed=seed)
            guest.workload.hot(4, write=True, pause_ms=200)

    def reset(self):
        self.daemon.cli("budget", PLENTY)
        for guest in self.guests:
            if self.evicted(guest):
                self.daemon.cli("release", guest.name)
            self.set(guest, "be")
            self.daemon.wait_managed(guest.name)

    def set(self, guest, vm_class, min="0", max="100%", shares=1000):
        self.daemon.cli("set", guest.name, "--class", vm_class, "--min", min, "--max", max,
                        "--shares", shares)

    def used(self, guest):
        """Resident memory by the kernel's count, plus the pool."""
        return guest.resident_bytes() + self.daemon.vm(guest.name)["pool_bytes"]

    def total(self):
        return sum(map(self.used, self.guests))

    def squeeze(self, budget_bytes):
        self.daemon.cli("budget", budget_bytes)
        wait_for(lambda: self.total() <= budget_bytes, "the guests to come under the budget")

    def wait_judged(self):
        """Cold memory goes before any other, whoever has it. Sampling starts near the budget."""
        warm_bytes = 56 * MIB  # The guest's kernel touches a little of many huge pages.
        self.daemon.cli("budget", int(self.total() * 1.15))
        wait_for(lambda: all(vm["resident_bytes"] - vm["cold_bytes"] <= warm_bytes
                             for vm in self.daemon.status()["vms"]), "the cold pages to be known")

    def evicted(self, guest):
        vm = self.daemon.vm(guest.name)
        return vm["compressed_bytes"] + vm["disk_bytes"]

    def unmet(self):
        return self.daemon.status()["host"]["unmet"]


@pytest.fixture(scope="module")
def shared_pair(module_harness):
    return Pair(module_harness)


@pytest.fixture
def pair(shared_pair):
    shared_pair.reset()
    yield shared_pair
    shared_pair.daemon.cli("budget", PLENTY)
    for guest in shared_pair.guests:
        guest.workload.verify()


def test_nothing_is_evicted_without_need(pair):
    pair.set(pair.guests[0], "lc")
    pair.daemon.cli("budget", int(pair.total() * 1.15))

    holds_for(lambda: not any(map(pair.evicted, pair.guests)), "nothing is evicted", seconds=4)


def test_status_agrees_with_the_kernel(pair):
    def agrees():
        status = pair.daemon.status()
        return (abs(status["host"]["used_bytes"] - pair.total()) < MIB and all(
            abs(vm["resident_bytes"] - guest.resident_bytes()) < MIB
            for vm, guest in zip(status["vms"], pair.guests)))

    wait_for(agrees, "the counts to agree before any eviction")
    pair.set(pair.guests[0], "lc")
    pair.daemon.cli("reclaim", "a", "48MiB")
    pair.daemon.cli("reclaim", "b", "48MiB")
    wait_for(agrees, "the counts to agree after it")


def test_no_more_is_evicted_than_the_budget_asks(pair):
    budget = pair.total() - 40 * MIB
    pair.squeeze(budget)

    assert json.loads(pair.daemon.cli("budget", "--json").stdout)["budget_bytes"] == budget
    holds_for(lambda: pair.total() >= 0.88 * budget, "the budget is used", seconds=2)


def test_be_memory_goes_before_lc_memory(pair):
    lc, be = pair.guests
    pair.set(lc, "lc")
    pair.wait_judged()
    pair.squeeze(pair.total() - 72 * MIB)

    assert pair.evicted(lc) == pair.daemon.vm(lc.name)["same_filled_bytes"]  # zeros go first
    # Up to 24 MiB of each guest are zeros, by its kernel and its firmware.
    assert pair.daemon.vm(be.name)["disk_bytes"] >= 24 * MIB


def test_shares_divide_the_budget_within_a_class(pair):
    large, small = pair.guests
    pair.set(large, "be", shares=2000)
    pair.set(small, "be", shares=1000)
    pair.wait_judged()
    pair.squeeze(165 * MIB)  # The smaller share has room for all that is warm.

    assert 1.75 <= pair.used(large) / pair.used(small) <= 2.25


def test_min_is_never_taken_away(pair):
    protected, other = pair.guests
    pair.set(protected, "be", min="96MiB", shares=1)
    pair.set(other, "lc")
    pair.squeeze(160 * MIB)
    pair.daemon.cli("reclaim", protected.name, "all")

    holds_for(lambda: protected.resident_bytes() >= 96 * MIB, "min is resident", seconds=2)
    assert protected.resident_bytes() < 100 * MIB


@pytest.mark.parametrize("vm_class", ["lc", "be"])
def test_max_caps_resident_plus_pool_under_any_budget(pair, vm_class):
    capped, other = pair.guests
    pair.set(capped, vm_class, max="50%")
    wait_for(lambda: pair.used(capped) <= 96 * MIB, "the guest to come under its max")

    capped.workload.verify()
    wait_for(lambda: pair.used(capped) <= 96 * MIB, "the guest to return under its max")
    assert pair.evicted(other) == 0


def test_a_budget_that_cannot_be_met_is_reported_and_faults_are_served(pair):
    for guest in pair.guests:
        pair.set(guest, "be", min="80MiB")
    pair.daemon.cli("budget", "100MiB")

    assert "min" in wait_for(pair.unmet, "the daemon to say so")
    assert pair.unmet() in " ".join(pair.daemon.cli("status").stdout.split())
    assert "cannot be met" in pair.daemon.log()
    wait_for(lambda: pair.total() <= 164 * MIB, "all that is not protected to go")
    for guest in pair.guests:
        guest.workload.verify()
        assert guest.resident_bytes() >= 80 * MIB

    pair.daemon.cli("budget", PLENTY)
    wait_for(lambda: not pair.unmet(), "the report to be withdrawn")


def test_the_budget_holds_while_a_guest_grows(pair):
    grower, idler = pair.guests
    budget = pair.total() - 48 * MIB
    pair.squeeze(budget)
    before = pair.used(idler)
    extra = grower.new_workload("extra")
    extra.fill(40, "random")
    wait_for(lambda: pair.total() <= budget, "the guests to return under the budget")

    assert pair.used(idler) <= before + MIB
    extra.verify()
    extra.exit()


@pytest.mark.parametrize("vm_class, place", [("lc", "compressed_bytes"), ("be", "disk_bytes")])
def test_reclaim_returns_when_the_memory_is_free(pair, vm_class, place):
    guest, other = pair.guests
    pair.set(guest, vm_class)
    guest.pause()
    before = guest.resident_bytes()
    pair.daemon.cli("reclaim", guest.name, "48MiB")
    freed = before - guest.resident_bytes()
    stored = pair.daemon.vm(guest.name)[place]
    guest.resume()

    assert 48 * MIB <= freed <= 50 * MIB
    assert stored >= 24 * MIB
    assert pair.evicted(other) == 0


def test_release_restores_every_page_and_leaves_the_guest_alone(pair):
    guest, _ = pair.guests
    _, pages = guest.workload.addresses()
    pair.daemon.cli("reclaim", guest.name, "all")
    assert guest.resident_share(pages) < 0.05

    pair.daemon.cli("release", guest.name)
    assert guest.resident_share(pages) == 1
    assert pair.daemon.vm(guest.name)["state"] == "released"
    assert pair.daemon.cli("reclaim", guest.name, "all", check=False).returncode == 1

    pair.daemon.cli("budget", "64MiB")
    holds_for(lambda: guest.resident_share(pages) == 1, "the guest keeps its pages", seconds=2)


def test_zero_pages_take_no_room_in_the_pool(pair):
    guest, _ = pair.guests
    pair.set(guest, "lc")
    zeros = guest.new_workload("zeros")
    zeros.fill(32, "zero")
    _, pages = zeros.addresses()
    pair.daemon.cli("reclaim", guest.name, "all")

    assert guest.resident_share(pages) < 0.05
    assert pair.daemon.vm(guest.name)["same_filled_bytes"] >= 30 * MIB
    zeros.verify()
    zeros.exit()


@pytest.mark.parametrize("words, named", [
    (["reclaim", "nobody", "all"], "nobody"),
    (["release", "nobody"], "nobody"),
    (["reclaim", "a", "12 parsecs"], "parsecs"),
    (["budget", "lots"], "lots"),
    (["set", "a", "--class", "gold"], "gold"),
    (["set", "a", "--class", "lc", "--min", "128MiB", "--max", "64MiB"], "min"),
])
def test_a_bad_command_names_the_cause_and_changes_nothing(shared_pair, words, named):
    def settings():
        status = shared_pair.daemon.status()
        return status["host"]["budget_bytes"], [
            (vm["class"], vm["min_bytes"], vm["max_bytes"]) for vm in status["vms"]]

    before = settings()
    done = shared_pair.daemon.cli(*words, check=False)

    assert done.returncode in (1, 2)
    assert named in done.stderr
    assert settings() == before
