# SPDX-License-Identifier: GPL-2.0-or-later
"""A domain's memory by the host kernel's own counters, which owe nothing to the daemon's."""

import functools
import os
import re
import struct
from pathlib import Path
from typing import Iterable

from .base import PAGE
from .libvirt import Domain

CGROUP_SETTINGS = ("memory.min", "memory.high", "memory.swap.max", "memory.zswap.max",
                   "memory.zswap.writeback")


class HostMemory:
    def __init__(self, domain: Domain) -> None:
        self.domain = domain
        self.process = Path(f"/proc/{domain.pid}")

    def status_bytes(self, key: str) -> int:
        found = re.search(rf"^{key}:\s*(\d+) kB", (self.process / "status").read_text(), re.M)
        assert found, f"{self.process}/status has no {key}"
        return int(found[1]) * 1024

    def mapped_bytes(self) -> int:
        """Guest RAM, and what QEMU has allocated for itself."""
        return self.status_bytes("RssAnon") + self.status_bytes("RssShmem")

    def guest_bytes(self) -> int:
        """The part of that which is guest RAM. For one RAM block."""
        found = re.search(rf"^{self.base:x}-.*?^Rss:\s*(\d+) kB",
                          (self.process / "smaps").read_text(), re.M | re.S)
        assert found, "no mapping starts where guest RAM does"
        return int(found[1]) * 1024

    def data_bytes(self, ram_bytes: int) -> int:
        """The guest's pages that are not all zeros, which huge pages do not inflate. Maps them."""
        zeros = bytes(PAGE)
        with (self.process / "mem").open("rb") as memory:
            memory.seek(self.host_address(0))
            return PAGE * sum(memory.read(PAGE) != zeros for _ in range(ram_bytes // PAGE))

    def host_address(self, guest_address: int) -> int:
        reply = self.domain.virsh("qemu-monitor-command", "--hmp", f"gpa2hva {guest_address:#x}")
        return int(reply.split()[-1], 16)

    @functools.cached_property
    def base(self) -> int:
        """Where guest RAM starts. For one RAM block under 2 GiB."""
        return self.host_address(0)

    def _entries(self, addresses: Iterable[int]) -> list[int]:
        offsets = list(addresses)
        with (self.process / "pagemap").open("rb", buffering=0) as pagemap:
            pagemap.seek(self.base // PAGE * 8)
            entries = pagemap.read((max(offsets) // PAGE + 1) * 8)
        return [struct.unpack_from("Q", entries, at // PAGE * 8)[0] for at in offsets]

    def present_share(self, addresses: Iterable[int]) -> float:
        """The share of these guest pages that QEMU has mapped."""
        present = [entry >> 63 for entry in self._entries(addresses)]
        return sum(present) / len(present)

    def huge_share(self, addresses: Iterable[int]) -> float:
        """The share of them that are part of a huge page."""
        compound = 1 << 15 | 1 << 16
        with Path("/proc/kpageflags").open("rb", buffering=0) as flags:
            huge = [entry >> 63 and bool(compound & int.from_bytes(
                os.pread(flags.fileno(), 8, entry % (1 << 55) * 8), "little"))
                for entry in self._entries(addresses)]
        return sum(huge) / len(huge)

    @property
    def cgroup(self) -> Path:
        """The rest needs cgroup v2, and libvirtd in system mode."""
        path = Path("/sys/fs/cgroup" + (self.process / "cgroup").read_text().strip()[len("0::"):])
        return next(parent for parent in (path, *path.parents) if (parent / "memory.stat").exists())

    def stat(self, key: str) -> int:
        lines = (self.cgroup / "memory.stat").read_text().splitlines()
        return int(dict(line.split() for line in lines)[key])

    def anonymous_bytes(self) -> int:
        """All the RAM that is not file cache or the kernel's own: swap cache and zswap too."""
        return self.stat("active_anon") + self.stat("inactive_anon") + self.stat("zswap")

    def held_bytes(self) -> int:
        """Guest RAM, zswap and unmapped swap cache. QEMU's own memory varies, and is left out."""
        unmapped = self.stat("active_anon") + self.stat("inactive_anon") - self.stat("anon")
        return self.guest_bytes() + self.stat("zswap") + min(self.stat("swapcached"), unmapped)

    def written_bytes(self, device: Path) -> int:
        number = (Path("/sys/class/block") / device.name / "dev").read_text().strip()
        found = re.search(rf"^{number} .*wbytes=(\d+)", (self.cgroup / "io.stat").read_text(), re.M)
        return int(found[1]) if found else 0

    def settings(self) -> dict[str, str]:
        paths = (self.cgroup / name for name in CGROUP_SETTINGS)
        return {path.name: path.read_text().strip() for path in paths if path.exists()}
