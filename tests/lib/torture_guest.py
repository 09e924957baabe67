# SPDX-License-Identifier: GPL-2.0-or-later
"""A real guest that goes through its life cycle at random, whatever becomes of the daemon."""

import random
import time
from collections import Counter
from typing import Callable, Optional

from .balloon import IMAGE
from .bare import memfd
from .base import MIB, Arguments, wait_for
from .daemon import Daemon
from .direct import Guest
from .harness import Harness

NODE_MIB = 96
AIO_MODES = ("threads", "native", "io_uring")
# In the guest's ACPI status reports: an eject request, and that it is being handled.
OST_EJECT = 3
OST_IN_PROGRESS = 0x84
DIAGNOSIS = "dmesg | tail -n 30; grep -l acpi /proc/[0-9]*/stack | xargs -r cat"


class TorturedGuest:
    def __init__(self, harness: Harness, daemon: Daemon, dice: random.Random) -> None:
        self.harness = harness
        self.daemon = daemon
        self.dice = dice
        self.done: Counter[str] = Counter()
        self._generation = 0
        self._disks = [harness.disk(16) for _ in AIO_MODES]
        self.guest = self._start(wait=True)
        self._load()

    def _start(self, *extra: str, wait: bool = False) -> Guest:
        args: Arguments = [
            "-m", f"{2 * NODE_MIB}M,slots=1,maxmem=1G",
            *memfd("node0", f"{NODE_MIB}M"), "-numa", "node,memdev=node0,cpus=0",
            *memfd("node1", f"{NODE_MIB}M"), "-numa", "node,memdev=node1,cpus=1",
            "-device", "virtio-balloon-pci,free-page-reporting=on", *extra]
        for path, aio in zip(self._disks, AIO_MODES):
            args = [*args, "-drive", f"file={path},format=raw,if=virtio,cache=none,aio={aio}"]
        self._generation += 1
        # Without a min, a budget this tight would leave it no time to run.
        return self.harness.guest(f"guest{self._generation}", self.daemon,
                                  f"class={self.dice.choice(['lc', 'be'])},min=96M",
                                  memory_mib=None, vcpus=2, image=IMAGE, args=args, wait=wait)

    def _load(self) -> None:
        self.guest.run("echo online_movable >/sys/devices/system/memory/auto_online_blocks")
        self.guest.workload.fill(24, seed=self.dice.randrange(1 << 30))
        self.guest.workload.hot(1, write=True, threads=2, pause_ms=200)

    def _evict(self) -> None:
        name, ask = self.guest.name, self.daemon.cli
        ask("set", name, "--class", self.dice.choice(["lc", "be"]), "--min", "0", check=False)
        ask("reclaim", name, "all", check=False)
        ask("set", name, "--class", self.dice.choice(["lc", "be"]), "--min", "96M", check=False)

    def direct_io(self) -> None:
        workload = self.guest.workload
        goal = workload.counters().disk_reads + 20
        workload.disk("/dev/vd" + self.dice.choice("abc"), request_kib=1024)
        while workload.counters().disk_reads < goal:
            self._evict()
        workload.stop_disk()

    def balloon(self) -> None:
        qmp = self.guest.qmp
        for size in (2 * NODE_MIB - 24) * MIB, 2 * NODE_MIB * MIB:
            qmp.execute("balloon", {"value": size})
            self._evict()
            wait_for(lambda: qmp.execute("query-balloon")["actual"] == size, "the balloon")

    def pause(self) -> None:
        self.guest.pause()
        self._evict()
        time.sleep(self.dice.random())
        self.guest.resume()

    def reboot(self) -> None:
        self.guest.reboot()
        self._load()

    def _unplug(self) -> None:
        """Linux loses a DIMM that comes while it handles an eject request, even a spare one."""
        def answer() -> Optional[str]:
            (slot,) = (slot for slot in qmp.execute("query-acpi-ospm-status")
                       if slot["slot-type"] == "DIMM")
            if slot["source"] != OST_EJECT or slot["status"] == OST_IN_PROGRESS:
                return None
            return "refused" if "device" in slot else "unplugged"

        qmp = self.guest.qmp
        qmp.execute("device_del", {"id": "dimm"})
        while wait_for(answer, "the guest to answer the request to unplug") == "refused":
            self.done["unplug refused"] += 1
            time.sleep(1)  # The last answer stands until the guest takes up the new request.
            qmp.execute("human-monitor-command", {"command-line": "device_del dimm"})
            time.sleep(1)

    def hot_plug(self) -> None:
        qmp = self.guest.qmp
        qmp.execute("object-add", {"qom-type": "memory-backend-memfd", "id": "more",
                                   "size": 128 * MIB, "share": True})
        qmp.execute("device_add", {"driver": "pc-dimm", "id": "dimm", "memdev": "more"})
        wait_for(lambda: int(self.guest.run("awk '/MemTotal/ { print $2 }' /proc/meminfo"))
                 > 2 * NODE_MIB * 1024, "the guest to take the memory")
        extra = self.guest.new_workload("extra")
        extra.fill(8)
        self._evict()
        extra.verify()
        extra.exit()
        self._unplug()
        wait_for(lambda: not qmp.execute("human-monitor-command",
                                         {"command-line": "object_del more"}), "its block to go")

    def _send(self, address: str) -> None:
        self.guest.qmp.execute("migrate-set-parameters", {"downtime-limit": 60000})
        self.guest.qmp.execute("migrate", {"uri": address})

        def sent() -> bool:
            status = self.guest.qmp.execute("query-migrate")["status"]
            assert status != "failed", self.guest.log()
            return bool(status == "completed")

        wait_for(sent, "the migration")

    def _move_to(self, target: Guest) -> None:
        wait_for(lambda: target.qmp.execute("query-status")["status"] != "inmigrate", "its arrival")
        self.guest.kill()
        self.guest = target

    def migrate(self) -> None:
        address = f"unix:{self.guest.directory}/migration.sock"
        target = self._start("-incoming", address)
        target.qmp.execute("query-status")
        self._send(address)
        self._move_to(target)

    def save_and_restore(self) -> None:
        saved = self.guest.directory / "saved"
        self._send(f"exec:cat >{saved}.part && mv {saved}.part {saved}")
        wait_for(saved.exists, "the file")
        self.guest.kill()
        self._move_to(self._start("-incoming", f"exec:cat {saved}"))
        saved.unlink()

    def attempt(self, action: Callable[[], object]) -> None:
        """Adds the guest's own log to a failure."""
        try:
            action()
        except (AssertionError, RuntimeError, TimeoutError) as error:
            error.add_note(f"in {action.__name__}:\n{self.guest.run(DIAGNOSIS)}")
            error.add_note(str(self.guest.qmp.execute("query-acpi-ospm-status")))
            raise

    def step(self) -> None:
        """One action and then a check of every page. The cheap actions come up more often."""
        actions: list[Callable[[], None]] = [
            self.direct_io, self.balloon, self.pause, self.hot_plug, self.migrate,
            self.save_and_restore, self.reboot]
        (action,) = self.dice.choices(actions, weights=[5, 3, 2, 2, 2, 1, 1])
        self._evict()
        self.attempt(action)
        self.attempt(self.guest.workload.verify)
        self.done[action.__name__] += 1
