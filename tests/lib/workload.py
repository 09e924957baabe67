# SPDX-License-Identifier: GPL-2.0-or-later
"""Drives tests/guest/workload.c, the self-verifying load in a guest."""

import json
from dataclasses import dataclass
from typing import Any, Callable, Optional

from .base import MIB, PAGE, TIMEOUT


@dataclass(frozen=True)
class Counters:
    """All count from the workload's start."""

    pid: int
    pages: int
    bad: int  # failed checks, by any thread
    operations: int  # visits to hot pages
    disk_reads: int
    disk_writes: int
    disk_errors: int


def _pages(mib: float) -> int:
    return int(mib * MIB) // PAGE


class Workload:
    """One process in the guest. It starts with the first fill(), and ends with the boot."""

    def __init__(self, run: Callable[[str, float], str], name: str = "main") -> None:
        self._run = run
        self.name = name

    def _ask(self, *words: object, timeout: float = TIMEOUT) -> Any:
        __tracebackhide__ = True
        return json.loads(self._run(f"workload {self.name} {' '.join(map(str, words))}", timeout))

    def start(self, cgroup: Optional[str] = None) -> None:
        """Needed only to start it in a guest cgroup, given as a directory."""
        join = f"echo $$ >{cgroup}/cgroup.procs && " if cgroup else ""
        self._run(f"workload {self.name} counters || {{ {join}workload {self.name} start; }}",
                  TIMEOUT)

    def exit(self) -> None:
        self._run(f"kill -9 {self.counters().pid}; "
                  f"while workload {self.name} counters; do :; done", TIMEOUT)

    def fill(self, mib: float, kind: str = "text", seed: int = 1,
             timeout: float = TIMEOUT) -> Counters:
        """Adds memory after what it has. Kinds: text (compresses about 2:1), random, zero."""
        self.start()
        return Counters(**self._ask("fill", _pages(mib), kind, seed, timeout=timeout))

    def hot(self, mib: float, first_mib: float = 0, stride: int = 1, write: bool = False,
            threads: int = 1, pause_ms: int = 50, step_ms: int = 0) -> None:
        """Keeps mib busy, in place of the earlier hot set: each stride-th page from first_mib on.

        A reader checks one word of a page; a writer checks all of it, then writes all of it.
        Threads pause after each pass, and for step_ms after each page. With no pause, operations
        measures throughput.
        """
        self._ask("hot", _pages(first_mib), _pages(mib), stride, threads, pause_ms, int(write),
                  step_ms)

    def stop_hot(self) -> None:
        self._ask("stop", "hot")

    def disk(self, device: str = "/dev/vda", threads: int = 4, request_kib: int = 256) -> None:
        """Keeps copying random runs of pages to and from a disk with O_DIRECT, and checks them."""
        self._ask("disk", device, threads, request_kib * 1024 // PAGE)

    def stop_disk(self) -> None:
        self._ask("stop", "disk")

    def scan(self, timeout: float = TIMEOUT) -> Counters:
        """Reads one word of every page, once."""
        return Counters(**self._ask("pass", "peek", timeout=timeout))

    def rewrite(self, timeout: float = TIMEOUT) -> Counters:
        """Checks every page and gives it new contents."""
        return Counters(**self._ask("pass", "rewrite", timeout=timeout))

    def check(self, timeout: float = TIMEOUT) -> Counters:
        """Checks every byte, and leaves the verdict to the caller."""
        return Counters(**self._ask("pass", "check", timeout=timeout))

    def verify(self, timeout: float = TIMEOUT) -> Counters:
        """Checks every byte, and asserts that no check has failed, now or earlier."""
        __tracebackhide__ = True
        counters = self.check(timeout)
        assert counters.pages > 0, "the workload has no pages"
        assert counters.bad == 0, f"the guest found bad pages: {counters}"
        assert counters.disk_errors == 0, f"the guest's disk failed: {counters}"
        return counters

    def counters(self, timeout: float = TIMEOUT) -> Counters:
        return Counters(**self._ask("counters", timeout=timeout))

    def addresses(self) -> tuple[list[int], list[int]]:
        """The guest-physical addresses of the hot pages, and of the cold. Touches neither."""
        frames = self._ask("frames")
        return ([-frame * PAGE for frame in frames if frame < 0],
                [frame * PAGE for frame in frames if frame > 0])
