# SPDX-License-Identifier: GPL-2.0-or-later
"""A KVM guest without an operating system, which touches every other frame of a range for ever."""

import contextlib
import os
import struct
from pathlib import Path
from typing import Optional

from tests.lib import MIB, PAGE, STOCK_QEMU, Harness, wait_for
from tests.lib.base import spawn
from tests.lib.qmp import Qmp
from tests.module.interface import copy_descriptor

RAM_MIB, FIRST, END = 32, 8 * MIB, 16 * MIB
FRAMES = (END - FIRST) // PAGE


def loop_kernel() -> bytes:
    """A multiboot header, then: mov esi; inc [esi]; add esi; cmp esi; jb; jmp."""
    magic, flags = 0x1badb002, 1 << 16
    return (struct.pack("8I", magic, flags, -(magic + flags) % 2**32, MIB, MIB, 0, 0, MIB + 32)
            + struct.pack("<BI2s2sI2sI4s", 0xbe, FIRST, b"\xff\x06", b"\x81\xc6", 2 * PAGE,
                          b"\x81\xfe", END, b"\x72\xf0\xeb\xe9")).ljust(2 * PAGE, b"\0")


class Vm:
    def __init__(self, harness: Harness, *more: str) -> None:
        directory = harness.new_directory("vm")
        (directory / "kernel").write_bytes(loop_kernel())
        self.process = spawn([STOCK_QEMU, "-accel", "kvm", "-nodefaults", "-display", "none",
                              "-m", f"{RAM_MIB}M,slots=4,maxmem=1G",
                              "-kernel", directory / "kernel",
                              "-qmp", f"unix:{directory}/qmp,server=on,wait=off", *more],
                             directory / "qemu.log")
        harness.on_close(self.kill)
        self.qmp = wait_for(lambda: self.connect(directory / "qmp"), "the monitor")
        self.fd = copy_descriptor(self.process.pid)
        harness.on_close(lambda: os.close(self.fd))
        self.base = int(self.ask("gpa2hva 0x100000").split()[-1], 16) - MIB

    @staticmethod
    def connect(path: Path) -> Optional[Qmp]:
        with contextlib.suppress(ConnectionError, FileNotFoundError):
            return Qmp(path)
        return None

    def ask(self, line: str) -> str:
        return str(self.qmp.execute("human-monitor-command", {"command-line": line}))

    def laps(self) -> int:
        return int(self.ask(f"xp /1wx {END - 2 * PAGE}").split()[-1], 16)

    def run_a_lap(self) -> None:
        before = self.laps()
        wait_for(lambda: self.laps() > before + 1, "a lap")

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()
