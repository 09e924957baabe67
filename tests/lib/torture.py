# SPDX-License-Identifier: GPL-2.0-or-later
"""Kills the daemon again and again, amid all else that can happen to its VMs and its disks."""

import errno
import json
import random
import signal
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Callable

from .base import MIB, TIMEOUT, wait_for
from .crash import CrashScene, crash_points
from .faulty_disk import FaultyDisk
from .harness import Harness
from .native import NativeVm
from .torture_guest import TorturedGuest

# From less than the guest's min and the other VMs' needs, to a little more.
BUDGETS = ("200MiB", "260MiB", "320MiB")


@dataclass
class Tally:
    """A bad page or a hang ends the run with an exception, so there is no count of those."""

    kills: int = 0
    # Of the native VMs, which check every page that they touch. A daemon that dies takes its last
    # counts with it, so this is a lower bound.
    verified_swap_ins: int = 0
    guest_swap_ins: int = 0
    recovery_seconds: list[float] = field(default_factory=list)
    crash_points: Counter[str] = field(default_factory=Counter)
    events: Counter[str] = field(default_factory=Counter)


class Torture:
    def __init__(self, harness: Harness, seed: int) -> None:
        self.dice = random.Random(seed)
        self.tally = Tally()
        self.disk = FaultyDisk(harness)
        self.scene = CrashScene(harness, 56, f"[tier faulty]\npath = {self.disk.path}\n")
        self.daemon = self.scene.daemon
        self.scene.ask("budget", "1GiB")  # while the guest boots
        self.scene.vms[0].fill(40)
        harness.on_close(self.disk.heal)
        self.guest = TorturedGuest(harness, self.daemon, random.Random(self.dice.random()))
        self._swap_ins: dict[str, int] = {}
        self._points = crash_points()

    def evict(self) -> None:
        self.scene.evict()

    def release(self) -> None:
        self.scene.release(self.dice.choice(["lc", "be"]))

    def visit(self) -> None:
        self.scene.visit()

    def drain_tier(self) -> None:
        self.scene.drain()

    def change_budget(self) -> None:
        self.scene.ask("budget", self.dice.choice(BUDGETS))

    def break_disk(self) -> None:
        self.disk.set(**self.dice.choice([
            {"write_errno": errno.ENOSPC}, {"write_errno": errno.EIO}, {"read_errno": errno.EIO},
            {"write_pace": 20 * MIB, "read_pace": 20 * MIB}]))
        self.scene.evict()
        self.disk.heal()

    def stall_vm(self) -> None:
        vm = self.dice.choice(self.scene.vms)
        vm.process.send_signal(signal.SIGSTOP)
        self.scene.evict()
        vm.process.send_signal(signal.SIGCONT)

    def _count_swap_ins(self) -> None:
        """A VM's count starts again with each daemon and after each release."""
        answer = self.daemon.cli("status", "--json", check=False)
        for vm in json.loads(answer.stdout)["vms"] if answer.returncode == 0 else []:
            assert "behind the pager's back" not in (vm["alarm"] or "")
            count = vm["swap_ins_pool"] + vm["swap_ins_disk"]
            more = max(count - self._swap_ins.get(vm["name"], 0), 0)
            self._swap_ins[vm["name"]] = count
            if vm["name"].startswith("guest"):
                self.tally.guest_swap_ins += more
            else:
                self.tally.verified_swap_ins += more

    def _wait_for_return(self, vm: NativeVm) -> None:
        def is_back() -> bool:
            status = self.daemon.cli("status", vm.name, "--json", check=False).stdout
            # The last daemon may have died between releasing it and being told to take it back.
            if '"released"' in status:
                self.scene.ask("set", vm.name, "--class", vm.name)
            return '"managed"' in status or '"releas' in status or not self.daemon.running

        wait_for(is_back, f"{vm.name} to be managed")

    def _wait_for_progress(self, vm: NativeVm, operations: int) -> None:
        deadline = time.monotonic() + TIMEOUT
        while (counters := vm.counters()).operations < operations and self.daemon.running:
            assert time.monotonic() < deadline, f"{vm.name} hangs"
            time.sleep(0.005)
        assert counters.bad == 0, f"{vm.name} found bad pages: {vm.log()}"

    def _restart(self) -> str:
        """Returns the crash point that the new daemon has, if any."""
        point = self.dice.choice(self._points) if self.dice.random() < 0.4 else ""
        self.daemon.kill()
        self.tally.kills += 1
        self._swap_ins.clear()
        goals = [vm.counters().operations + 100 for vm in self.scene.vms]
        started = time.monotonic()
        self.daemon.start(wait=False, env={
            "VMTIER_CRASH_AT": f"{point}:{self.dice.choice([1, 2, 5, 50, 500])}"} if point else {})
        for vm, goal in zip(self.scene.vms, goals):
            # One with nothing evicted has never stopped, so its progress alone proves nothing.
            self._wait_for_return(vm)
            self._wait_for_progress(vm, goal)
        if self.daemon.running:
            self.tally.recovery_seconds.append(time.monotonic() - started)
        return point

    def _one_life(self, seconds: float) -> None:
        events: list[Callable[[], None]] = [
            self.evict, self.release, self.visit, self.drain_tier, self.change_budget,
            self.break_disk, self.stall_vm]
        point = self._restart()
        deadline = time.monotonic() + seconds
        while self.daemon.running and time.monotonic() < deadline:
            (event,) = self.dice.choices(events, weights=[30, 1, 1, 1, 2, 2, 1])
            event()
            self.tally.events[event.__name__] += 1
            self._count_swap_ins()
        if not self.daemon.running:
            assert point and self.daemon.process.returncode == -signal.SIGKILL, self.daemon.log()
            self.tally.crash_points[point] += 1

    def _guest_loop(self, finished: threading.Event) -> None:
        while not (finished.is_set() and self.guest.done):
            started = time.monotonic()
            self.guest.step()
            # Emulation is costly, and would leave the other VMs little time for their swap-ins.
            finished.wait((time.monotonic() - started) / 2)

    def run(self, is_enough: Callable[[Tally], bool], longest_life: float = 0.8) -> Tally:
        finished = threading.Event()
        self.change_budget()
        for vm in self.scene.vms:
            vm.churn(threads=2)
        with ThreadPoolExecutor(1) as pool:
            guest_loop = pool.submit(self._guest_loop, finished)
            try:
                while not is_enough(self.tally) and not guest_loop.done():
                    self._one_life(self.dice.uniform(0, longest_life))
            finally:
                finished.set()
                self.daemon.restart()
            for vm in self.scene.vms:
                vm.stop()
                vm.verify()
            guest_loop.result()
        self.tally.events += self.guest.done
        return self.tally
