# SPDX-License-Identifier: GPL-2.0-or-later
"""The tests here need real KVM and root, and ./run lab gives them both."""

import contextlib
import os
from pathlib import Path

import pytest


@pytest.fixture(autouse=True, scope="session")
def in_lab():
    if not os.environ.get("VMTIER_LAB"):
        pytest.fail("run this test with ./run lab", pytrace=False)


def blocked_threads():
    """Those that no signal would wake, with where they wait."""
    for thread in Path("/proc").glob("[0-9]*/task/*"):
        with contextlib.suppress(OSError):
            name, _, rest = (thread / "stat").read_text().rpartition(") ")
            if rest.startswith("D"):
                yield f"{name})\n{(thread / 'stack').read_text()}"


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport():
    report = (yield).get_result()
    if report.failed:
        report.sections.append(("blocked threads", "\n".join(blocked_threads())))
        report.sections.append(("reads and writes in flight", "".join(
            f"{path.parent.name} {path.read_text()}"
            for path in sorted(Path("/sys/block").glob("*/inflight")))))
