# SPDX-License-Identifier: GPL-2.0-or-later
"""The host kernel's own swap, switched on for a while and then put back as it was."""

import contextlib
import os
import subprocess
from pathlib import Path
from typing import Iterator

ZSWAP = Path("/sys/module/zswap/parameters")
HUGE_PAGES = Path("/sys/kernel/mm/transparent_hugepage")
HIGHEST_PRIORITY = "32767"


@contextlib.contextmanager
def setting(path: Path, value: str) -> Iterator[None]:
    text = path.read_text().strip()
    # A file that lists choices has the one in force in brackets.
    before = text.partition("[")[2].partition("]")[0] or text
    path.write_text(value)
    try:
        yield
    finally:
        path.write_text(before)


@contextlib.contextmanager
def kernel_swap(directory: Path, mib: int, zswap: bool) -> Iterator[None]:
    """A swap file in the directory, which the kernel prefers to any other swap."""
    if os.geteuid() != 0 or not ZSWAP.exists():
        raise SystemExit("this benchmark switches on swap and zswap: run it as root, on a kernel "
                         "with CONFIG_ZSWAP")
    path = directory / "swap"
    with contextlib.ExitStack() as stack:
        with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            stack.callback(path.unlink)
            os.posix_fallocate(file.fileno(), 0, mib << 20)
        subprocess.run(["/sbin/mkswap", "--quiet", path], check=True)
        stack.enter_context(setting(ZSWAP / "enabled", "Y" if zswap else "N"))
        subprocess.run(["/sbin/swapon", "--priority", HIGHEST_PRIORITY, path], check=True)
        stack.callback(lambda: subprocess.run(["/sbin/swapoff", path], check=True))
        yield


def vmstat(key: str) -> int:
    return int(dict(line.split() for line in Path("/proc/vmstat").read_text().splitlines())[key])


def zswap_bytes() -> int:
    """The RAM that zswap's pool takes."""
    meminfo = dict(line.split(":") for line in Path("/proc/meminfo").read_text().splitlines())
    return int(meminfo["Zswap"].split()[0]) * 1024
