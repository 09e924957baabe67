# SPDX-License-Identifier: GPL-2.0-or-later
"""The main job, as a newcomer sees it. Its assertions are in tests/main_job.py."""

import re
import sys

from tests.lib import ROOT
from tests.lib.base import TIMEOUT, run


def test_demo_brings_two_guests_under_the_budget_and_verifies_them():
    shown = run([sys.executable, "-m", "tests.demo"], timeout=4 * TIMEOUT, cwd=ROOT).stdout

    # The few LC pages that do not compress may be on disk, within the main job's bound.
    assert re.search(r"web +LC +\d+ +[1-9]\d+ +\d +\d+ +#+\++ ", shown), shown
    assert re.search(r"batch +BE +\d+ +0 +[1-9]\d* +\d+ +#+\.+ ", shown), shown
    assert shown.endswith("web: 53,248 pages verified, 0 bad\n"
                          "batch: 24,576 pages verified, 0 bad\n")
