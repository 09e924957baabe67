# SPDX-License-Identifier: GPL-2.0-or-later
"""Whether KVM works. /dev/kvm can exist and still run no guest, so this boots one."""

import functools
import os
import subprocess
from pathlib import Path

from .base import CACHE, STOCK_QEMU, run
from .image import Kernel

PROBE_SECONDS = 20


def _boots() -> bool:
    """With no root file system, a kernel that has run all of its start-up panics."""
    try:
        console = run([STOCK_QEMU, "-accel", "kvm", "-nodefaults", "-display", "none", "-no-reboot",
                       "-serial", "stdio", "-m", 192, "-kernel", Kernel.get().vmlinuz,
                       "-append", "console=ttyS0 quiet panic=-1"],
                      check=False, timeout=PROBE_SECONDS).stdout
    except subprocess.TimeoutExpired:
        return False
    return "Unable to mount root fs" in console


@functools.cache
def kvm_works() -> bool:
    """The answer is kept until the host reboots. VMTIER_ACCEL=kvm or tcg overrides it."""
    if forced := os.environ.get("VMTIER_ACCEL"):
        if forced not in ("kvm", "tcg"):
            raise ValueError(f"VMTIER_ACCEL is {forced!r}; set it to kvm or tcg")
        return forced == "kvm"
    if not os.access("/dev/kvm", os.R_OK | os.W_OK):
        return False
    boot_id = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    record = CACHE / "kvm-probe"
    if not record.exists() or record.read_text().split()[:1] != [boot_id]:
        answer = "works" if _boots() else "fails"
        CACHE.mkdir(parents=True, exist_ok=True)
        draft = record.with_suffix(f".{os.getpid()}")
        draft.write_text(f"{boot_id} {answer}\n")
        draft.replace(record)
    return record.read_text().split()[1] == "works"
