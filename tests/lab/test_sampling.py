# SPDX-License-Identifier: GPL-2.0-or-later
"""Both samplers on real KVM, where a guest's touches go through nested page tables."""

import pytest

from tests.lib import BUILD, MIB, wait_for
from tests.lib.base import run
from tests.lib.sampling import recall_and_precision


@pytest.fixture(scope="module")
def shared(module_harness):
    daemon = module_harness.daemon("4GiB")
    guest = module_harness.guest("vm", daemon, "class=be", memory_mib=160)
    daemon.wait_managed("vm")
    guest.workload.fill(16)
    return daemon, guest


def restart_with(daemon, config):
    daemon.config_path.write_text(config)
    daemon.restart()
    return daemon.wait_managed("vm")


def test_the_samplers_pass_their_unit_tests_with_none_skipped():
    assert "SKIP" not in run([BUILD / "tests/unit/sample/test-sampler"]).stdout


@pytest.mark.parametrize("choice, sampler", [("auto", "ept"), ("refault", "refault")])
def test_a_sampler_finds_an_interleaved_hot_set(shared, tmp_path, choice, sampler):
    daemon, guest = shared
    assert restart_with(daemon, f"[sampling]\nsampler = {choice}\n")["sampler"] == sampler
    for write in (False, True):
        guest.workload.hot(4, first_mib=write / 256, stride=2, write=write)
        recall, precision = recall_and_precision(daemon, guest, tmp_path / "trace")
        print(f"{sampler}, write={write}: recall {recall:.4f}, precision {precision:.4f}")
        assert recall >= 0.99 and precision >= 0.95
    guest.workload.verify()


def test_ept_keeps_the_hot_set_resident(shared):
    daemon, guest = shared
    # The lab's CPU is emulated, so a pass takes many times what the budgets expect.
    restart_with(daemon, "[sampling]\ncpu-budget = 20%\n")
    # With less, the workload's cold pages could all fit in the budget.
    guest.workload.fill(16)
    guest.workload.hot(4, stride=4)
    hot, cold = guest.workload.addresses()
    daemon.cli("budget", "16MiB")
    wait_for(lambda: guest.resident_bytes() <= 16 * MIB and guest.resident_share(hot) >= 0.99,
             "the hot set to be what stays")
    assert guest.resident_share(cold) < 0.7
    daemon.cli("budget", "4GiB")
    guest.workload.verify()
