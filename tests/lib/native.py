# SPDX-License-Identifier: GPL-2.0-or-later
"""Drives tests/client/native-vm.c: a self-verifying process that attaches as a QEMU would."""

import json
import select
import subprocess
import zlib
from dataclasses import dataclass
from pathlib import Path

from .base import BUILD, MIB, PAGE, TIMEOUT, read_log, require_built
from .daemon import Daemon
from .harness import Harness
from .machine import memfd_bytes

KINDS = ["text", "random", "zero"]
EVERY_PAGE = 1 << 40


@dataclass(frozen=True)
class NativeCounters:
    pages: int
    bad: int
    operations: int
    discards: int
    engaged: bool
    sleeps: int = 0  # of all its threads; the released program does not say


class NativeVm:
    def __init__(self, harness: Harness, daemon: Daemon, name: str, vm_class: str = "lc",
                 mib: int = 64, *, min: str = "", max: str = "", shares: str = "",
                 attach: bool = True, program: Path = BUILD / "tests/client/native-vm") -> None:
        self.name = name
        self.log_path = harness.new_directory("native") / "native.log"
        seed = zlib.crc32(name.encode(errors="surrogateescape"))
        with self.log_path.open("wb") as log:
            self.process = subprocess.Popen(
                [require_built(program), daemon.vm_socket, name, vm_class, min, max, shares,
                 str(mib), str(seed)],
                stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=log, bufsize=0)
        harness.on_close(self.kill)
        if attach:
            self.ask("attach")
            daemon.wait_managed(name)

    def kill(self) -> None:
        with self.process:
            self.process.kill()

    def log(self) -> str:
        return read_log(self.log_path)

    def tell(self, *words: object) -> None:
        """Starts a command; answer() waits for its end."""
        assert self.process.stdin
        self.process.stdin.write(" ".join(map(str, words)).encode() + b"\n")

    def has_answered(self, timeout: float = 0) -> bool:
        return bool(select.select([self.process.stdout], [], [], timeout)[0])

    def answer(self, timeout: float = TIMEOUT) -> NativeCounters:
        __tracebackhide__ = True
        assert self.process.stdout
        if not self.has_answered(timeout):
            raise TimeoutError(f"{self.name} has hung for {timeout:g} s")
        line = self.process.stdout.readline()
        assert line, f"{self.name} has ended: {self.log()}"
        return NativeCounters(**json.loads(line))

    def ask(self, *words: object, timeout: float = TIMEOUT) -> NativeCounters:
        __tracebackhide__ = True
        self.tell(*words)
        return self.answer(timeout)

    def counters(self) -> NativeCounters:
        return self.ask("counters")

    def fill(self, mib: int, kind: str = "text") -> None:
        self.ask("fill", mib * MIB // PAGE, KINDS.index(kind))

    def grow(self, mib: int, kind: str = "text") -> None:
        """Fills in the background."""
        self.ask("grow", mib * MIB // PAGE, KINDS.index(kind))

    def churn(self, threads: int = 1) -> None:
        """Checks, rewrites and discards random pages in the background, until stop()."""
        for _ in range(threads):
            self.ask("churn")

    def serve(self, hot_mib: int, pause_ms: int = 1000) -> None:
        """Until stop(), reads its first hot_mib, checks one random page, and pauses."""
        self.ask("serve", hot_mib * MIB // PAGE, pause_ms)

    def stop(self) -> None:
        self.ask("stop")

    def verify(self, timeout: float = TIMEOUT) -> NativeCounters:
        """Checks every byte, and asserts that no check has failed, now or earlier."""
        __tracebackhide__ = True
        counters = self.ask("check", 0, EVERY_PAGE, timeout=timeout)
        assert counters.pages > 0 and counters.bad == 0, f"{self.name}: {counters}\n{self.log()}"
        return counters

    def resident_bytes(self) -> int:
        """By the kernel's count."""
        return memfd_bytes(self.process.pid)
