# SPDX-License-Identifier: GPL-2.0-or-later
"""Fixtures that several files of system tests use."""

import pytest

from tests.lib.base import spawn, wait_for


@pytest.fixture
def vhost_user_disk(harness):
    """The socket of a real back end."""
    directory = harness.new_directory("storage")
    path = directory / "disk.sock"
    process = spawn(["qemu-storage-daemon", "--blockdev", "null-co,node-name=disk", "--export",
                     f"vhost-user-blk,id=disk,node-name=disk,addr.type=unix,addr.path={path}",
                     "--pidfile", directory / "ready"], directory / "storage.log")
    harness.on_close(process.wait)
    harness.on_close(process.kill)
    wait_for((directory / "ready").exists, "the back end")
    return path
