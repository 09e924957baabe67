# SPDX-License-Identifier: GPL-2.0-or-later
"""The tests here need real KVM and root, and ./run lab gives them both."""

import os

import pytest


@pytest.fixture(autouse=True, scope="session")
def in_lab():
    if not os.environ.get("VMTIER_LAB"):
        pytest.fail("run this test with ./run lab", pytrace=False)
