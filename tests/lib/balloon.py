# SPDX-License-Identifier: GPL-2.0-or-later
"""A guest with a balloon."""

import time
from typing import Optional

from .base import MIB, TIMEOUT
from .daemon import Daemon
from .direct import Guest
from .harness import Harness
from .image import Image

IMAGE = Image(modules=("virtio_balloon",))


def balloon_guest(harness: Harness, name: str, daemon: Optional[Daemon], memory_mib: int) -> Guest:
    return harness.guest(name, daemon, memory_mib=memory_mib, image=IMAGE,
                         args=["-device", "virtio-balloon-pci"])


def use_and_free(guest: Guest, mib: int) -> None:
    """So that the balloon finds pages which the host holds."""
    extra = guest.new_workload("extra")
    extra.fill(mib, "random")
    extra.exit()


def resize(guest: Guest, mib: int) -> None:
    guest.qmp.execute("balloon", {"value": mib * MIB})
    deadline = time.monotonic() + TIMEOUT
    # Not wait_for(), whose pauses grow too long to time anything by.
    while guest.qmp.execute("query-balloon")["actual"] != mib * MIB:
        assert time.monotonic() < deadline, "the balloon hangs"
        time.sleep(0.01)
