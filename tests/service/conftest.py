# SPDX-License-Identifier: GPL-2.0-or-later
"""The tests here install packages and stop services, so they run in the lab host or not at all."""

import os
from pathlib import Path

import pytest

from tests.service.host import journal


@pytest.fixture(autouse=True, scope="session")
def in_lab_host():
    if os.environ.get("VMTIER_LAB") != "emulated" or not Path("/run/systemd/system").exists():
        pytest.exit("run these tests with ./run service", returncode=2)


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport():
    report = (yield).get_result()
    if report.failed:
        report.sections.append(("journal", journal("--lines=60")))
