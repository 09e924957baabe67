# SPDX-License-Identifier: GPL-2.0-or-later
"""What a guest offers, whether QEMU was started directly or by libvirt."""

import abc
import os
from pathlib import Path
from typing import Iterable

from .base import PAGE, TIMEOUT, read_log, wait_for
from .shell import Shell
from .workload import Workload

RAM_MEMFD = "/memfd:memory-backend-memfd"


def ram_files(pid: int, prefix: str = RAM_MEMFD) -> list[Path]:
    """The memfds of a process whose names start so, each once."""
    found = {}
    for path in sorted(Path(f"/proc/{pid}/fd").iterdir(), key=lambda path: int(path.name)):
        try:
            if os.readlink(path).startswith(prefix):
                found[path.stat().st_ino] = path
        except FileNotFoundError:
            pass  # closed meanwhile
    return list(found.values())


def memfd_bytes(pid: int, prefix: str = RAM_MEMFD) -> int:
    """The memory in those memfds by the kernel's count, which owes nothing to the daemon's."""
    files = ram_files(pid, prefix)
    assert files, f"process {pid} has no {prefix}"
    return sum(path.stat().st_blocks for path in files) * 512


class Machine(abc.ABC):
    def __init__(self, name: str, directory: Path) -> None:
        self.name = name
        self.directory = directory
        self.shell = Shell(directory / "shell.sock", self._check_alive)
        self.workload = self.new_workload("main")

    @property
    @abc.abstractmethod
    def pid(self) -> int:
        """QEMU's."""

    @abc.abstractmethod
    def reset(self) -> None:
        """Presses the reset button."""

    def _check_alive(self) -> None:
        """Raises an error if waiting for the guest is hopeless."""
        if "Kernel panic" in (console := self.console()):
            raise RuntimeError(f"guest {self.name} panicked:\n{console[-4000:]}")

    def new_workload(self, name: str) -> Workload:
        return Workload(self.run, name)

    def console(self) -> str:
        return read_log(self.directory / "console.log")

    def try_run(self, command: str, timeout: float = TIMEOUT) -> tuple[int, str]:
        """Runs a shell command in the guest. Returns its status, and stdout mixed with stderr."""
        __tracebackhide__ = True
        status, output = self.shell.run(command, timeout)
        return status, output.decode(errors="replace")

    def run(self, command: str, timeout: float = TIMEOUT) -> str:
        """As try_run(), but the command must succeed. Waits while the guest boots or is paused."""
        __tracebackhide__ = True
        status, output = self.try_run(command, timeout)
        if status != 0:
            raise RuntimeError(f"in guest {self.name}, {command!r} exited with {status}:\n{output}")
        return output

    def boot_id(self) -> str:
        return self.run("cat /proc/sys/kernel/random/boot_id").strip()

    def wait_ready(self) -> None:
        self.run("true")

    def reboot(self) -> None:
        before = self.boot_id()
        self.reset()
        wait_for(lambda: self.boot_id() != before, f"{self.name} to reboot")

    def resident_bytes(self) -> int:
        """The guest RAM that the host holds, by the kernel's count."""
        return memfd_bytes(self.pid)

    def resident_share(self, addresses: Iterable[int]) -> float:
        """The share of these guest pages that the host holds, by the kernel's word.

        For a guest with one block of RAM, under 2 GiB: there an address is an offset in the memfd.
        """
        (path,) = ram_files(self.pid)
        with path.open("rb") as memfd:
            held = [_has_data(memfd.fileno(), address) for address in addresses]
        return sum(held) / len(held)


def _has_data(fd: int, offset: int) -> bool:
    try:
        return os.lseek(fd, offset, os.SEEK_DATA) < offset + PAGE
    except OSError:  # nothing but a hole from there on
        return False
