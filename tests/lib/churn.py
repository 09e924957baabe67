# SPDX-License-Identifier: GPL-2.0-or-later
"""Things that go on in the background of a test: eviction, and watching a VM's size."""

import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Callable, ContextManager, Iterator

from .base import wait_for
from .daemon import Daemon
from .machine import Machine, memfd_bytes


@contextlib.contextmanager
def repeating(action: Callable[[], object], pause_seconds: float) -> Iterator[None]:
    """Repeats the action while the block runs. An error in it is raised at the block's end."""
    def repeat() -> None:
        action()
        while not done.wait(pause_seconds):
            action()

    done = threading.Event()
    with ThreadPoolExecutor(1) as executor:
        outcome = executor.submit(repeat)
        try:
            yield
        finally:
            done.set()
        outcome.result()


def swap_ins(daemon: Daemon, name: str) -> int:
    vm = daemon.vm(name)
    return int(vm["swap_ins_pool"] + vm["swap_ins_disk"])


def stored_bytes(daemon: Daemon, name: str) -> int:
    vm = daemon.vm(name)
    return int(vm["compressed_bytes"] + vm["disk_bytes"])


class Churn:
    """Evicts all of a VM, hot pages too, again and again."""

    def __init__(self, daemon: Daemon, name: str) -> None:
        self._daemon = daemon
        self._name = name
        self.rounds = 0

    def evict(self) -> None:
        self._daemon.cli("reclaim", self._name, "all")
        self.rounds += 1

    def wait_rounds(self, count: int) -> None:
        goal = self.rounds + count
        wait_for(lambda: self.rounds >= goal, f"{count} rounds of eviction")


@contextlib.contextmanager
def evicting(daemon: Daemon, name: str, pause_seconds: float = 0.2) -> Iterator[Churn]:
    """Keeps evicting while the block runs, and asserts that pages did go out and come back."""
    churn = Churn(daemon, name)
    before = swap_ins(daemon, name)
    churn.evict()
    with repeating(churn.evict, pause_seconds):
        yield churn
    assert swap_ins(daemon, name) > before, "nothing was swapped in"


@contextlib.contextmanager
def watching(measure: Callable[[], int]) -> Iterator[list[int]]:
    """Samples a figure while the block runs, and while the processes that it is about do."""
    def sample() -> None:
        with contextlib.suppress(OSError, AssertionError):
            figures.append(measure())

    figures = [measure()]
    with repeating(sample, 0.01):
        yield figures


def watching_size(machine: Machine) -> ContextManager[list[int]]:
    """Samples the RAM that its present QEMU holds, by the kernel's count."""
    pid = machine.pid
    return watching(lambda: memfd_bytes(pid))
