# SPDX-License-Identifier: GPL-2.0-or-later
"""The tests here load a kernel module, so they run in the lab host or not at all."""

import os
import re

import pytest

from tests.lib.base import run
from tests.module import interface


@pytest.fixture(autouse=True, scope="session")
def in_lab_host():
    if os.environ.get("VMTIER_LAB") != "emulated" or not os.environ.get("VMTIER_HOST_MODULE"):
        pytest.exit("run these tests with ./run module-test", returncode=2)


@pytest.fixture(autouse=True)
def loaded_and_without_complaint(in_lab_host):
    if not interface.PATH.exists():
        interface.load()
    yield
    log = run(["dmesg", "--read-clear"]).stdout
    assert not re.search(r"BUG:|WARNING:|Call Trace", log), log
