# SPDX-License-Identifier: GPL-2.0-or-later
"""A short `./run bench torture`."""

from tests.lib.torture import Torture


def test_a_short_torture_loses_no_page_and_hangs_no_vm(harness):
    tally = Torture(harness, seed=1).run(
        lambda tally: tally.kills >= 40 and tally.verified_swap_ins >= 100_000)
    assert tally.guest_swap_ins > 0 and len(tally.recovery_seconds) > 10
