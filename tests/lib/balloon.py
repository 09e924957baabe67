# SPDX-License-Identifier: GPL-2.0-or-later
"""A guest with a balloon."""

from typing import Optional

from .base import MIB, wait_for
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
    wait_for(lambda: guest.qmp.execute("query-balloon")["actual"] == mib * MIB, "the balloon")
