# SPDX-License-Identifier: GPL-2.0-or-later
"""The pager's huge pages on Debian's kernels, where the last test's guest runs on KVM."""

from tests.system.test_huge import *  # noqa: F401, F403
