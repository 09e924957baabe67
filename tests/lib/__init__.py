# SPDX-License-Identifier: GPL-2.0-or-later
"""Real daemons, guests and libvirt for system tests and benchmarks. Start with Harness."""

from .base import BUILD, MIB, PAGE, QEMU, ROOT, STOCK_QEMU, holds_for, wait_for
from .daemon import Daemon
from .direct import Guest
from .harness import Harness
from .image import Image, Kernel
from .libvirt import Domain, Libvirtd
from .machine import Machine, memfd_bytes
from .qmp import Qmp, QmpError
from .workload import Workload

__all__ = [
    "BUILD", "MIB", "PAGE", "QEMU", "ROOT", "STOCK_QEMU", "Daemon", "Domain", "Guest", "Harness",
    "Image", "Kernel", "Libvirtd", "Machine", "Qmp", "QmpError", "Workload", "holds_for",
    "memfd_bytes", "wait_for",
]
