# SPDX-License-Identifier: GPL-2.0-or-later
"""Kills the daemon again and again, amid all else that can happen to its VMs and its disks."""

import contextlib
import errno
import json
import random
import signal
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Callable, Iterator

from .base import MIB, PAGE, TIMEOUT, wait_for
from .crash import CrashScene, crash_points
from .faulty_disk import FaultyDisk
from .harness import Harness
from .native import EVERY_PAGE, KINDS, NativeVm
from .torture_guest import TorturedGuest

# From less than the guest's min and the other VMs' needs, to a little more.
BUDGETS_MIB = (200, 260, 320)
# A newcomer may take the VMs over the budget, but they have to be back within this.
OVERRUN = 1.1
OVERRUN_SECONDS = 20


@dataclass
class Tally:
    """A bad page, a hang or an overrun budget ends the run, so there is no count of those."""

    kills: int = 0
    # Of the native VMs, which check every page that they touch. A daemon that dies takes its last
    # counts with it, so this is a lower bound.
    verified_swap_ins: int = 0
    guest_swap_ins: int = 0
    huge_sightings: int = 0  # of a VM that has huge pages, after an event
    recovery_seconds: list[float] = field(default_factory=list)
    crash_points: Counter[str] = field(default_factory=Counter)
    events: Counter[str] = field(default_factory=Counter)


class Torture:
    def __init__(self, harness: Harness, seed: int) -> None:
        self.dice = random.Random(seed)
        self.tally = Tally()
        self.disk = FaultyDisk(harness)
        self.scene = CrashScene(harness, 56, "[policy]\ncold-after = 300ms\n"
                                f"[tier faulty]\npath = {self.disk.path}\n")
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
        self.scene.ask("budget", self.dice.choice(BUDGETS_MIB) * MIB)

    def make_room(self) -> None:
        """Until the budget next changes, each new daemon makes huge pages."""
        self.scene.ask("budget", "1GiB")
        time.sleep(0.5)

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

    def _is_within_budget(self, newcomer: NativeVm) -> bool:
        """Guest RAM by the kernel's count. A dead daemon holds no budget."""
        answer = self.daemon.cli("status", "--json", check=False)
        if answer.returncode != 0:
            return not self.daemon.running
        host = json.loads(answer.stdout)["host"]
        try:
            held = self.guest.guest.resident_bytes()
        except (OSError, AssertionError):  # the guest has just moved to another QEMU
            return False
        held += sum(vm.resident_bytes() for vm in (*self.scene.vms, newcomer))
        return bool(held + host["pool_bytes"] <= OVERRUN * host["budget_bytes"])

    @contextlib.contextmanager
    def _newcomer(self, vm_class: str, held_mib: int) -> Iterator[NativeVm]:
        vm = NativeVm(self.scene.harness, self.daemon, "newcomer", vm_class, 128, attach=False)
        vm.fill(held_mib)
        vm.ask("attach")
        self.scene.wait_managed(vm.name)
        yield vm
        wait_for(lambda: vm.has_answered() or not self.daemon.running, "the newcomer")
        if self.daemon.running:
            assert vm.answer().bad == 0, vm.log()
        wait_for(lambda: self._is_within_budget(vm), "the budget to hold", OVERRUN_SECONDS)
        self._count_swap_ins()
        vm.kill()
        wait_for(lambda: self.daemon.cli("status", vm.name, check=False).returncode, "it to leave")
        self._swap_ins.pop(vm.name, None)

    def arrive(self) -> None:
        with self._newcomer(self.dice.choice(["lc", "be"]), 96) as vm:
            vm.tell("check", 0, EVERY_PAGE)

    def burst(self) -> None:
        with self._newcomer("lc", 1) as vm:
            vm.tell("fill", 120 * MIB // PAGE, self.dice.randrange(len(KINDS)))

    def crowd(self) -> None:
        with self._newcomer("be", 16) as vm:
            self.scene.ask("reclaim", vm.name, "all")
            vm.tell("crowd", 256)

    def _count_swap_ins(self) -> None:
        """A VM's count starts again with each daemon and after each release."""
        answer = self.daemon.cli("status", "--json", check=False)
        for vm in json.loads(answer.stdout)["vms"] if answer.returncode == 0 else []:
            assert "behind the pager's back" not in (vm["alarm"] or "")
            self.tally.huge_sightings += vm["huge_bytes"] > 0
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
            self.break_disk, self.stall_vm, self.arrive, self.burst, self.crowd, self.make_room]
        point = self._restart()
        deadline = time.monotonic() + seconds
        while self.daemon.running and time.monotonic() < deadline:
            (event,) = self.dice.choices(events, weights=[30, 1, 1, 1, 2, 2, 1, 0.5, 0.5, 0.5, 2])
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
        for event in self.arrive, self.burst, self.crowd:  # so that a short run has them too
            event()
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
