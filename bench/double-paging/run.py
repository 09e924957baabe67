# SPDX-License-Identifier: GPL-2.0-or-later
"""Guests that swap, on a host that is short of memory too: agent on against agent off."""

import argparse
import dataclasses
import os
import statistics
import struct
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Optional

from bench.lib import Report, format_table
from bench.lib.probe import cpu_seconds, disk_bytes
from tests.lib import BUILD, MIB, PAGE, Daemon, Guest, Harness
from tests.lib.agent import (agent_image, channel_arguments, numbers, start_agent, start_swap,
                             wait_agent)
from tests.lib.base import require_built
from tests.lib.cgroup import DiskCgroup
from tests.lib.kvm import kvm_works

GUEST_MIB = 160
# The guest's kernel takes about 50 MiB, so the load is some 150% of what is left.
LOAD_MIB = 160
BUDGET_MIB_PER_GUEST = GUEST_MIB // 2
# Visits after the load has filled its memory, in multiples of its pages.
PASSES = {"scan": 2, "skewed": 6}
# From 6.12 on, the guest reads a page before it swaps it out, to see whether it is all zeros. The
# host restores it then, so no page is absent at the disk's write: the host's swap-ins tell instead.
COUNTS_DOUBLE_PAGING = {"6.1": True, "6.12": False}
RUN_TIMEOUT = 3600


@dataclasses.dataclass
class Result:
    seconds: float
    double_paged: int
    guest_swap_outs: int
    host_swap_ins: int
    guest_disk_mib: float
    host_disk_mib: float
    qemu_cpu_s: float
    daemon_cpu_s: float

    @property
    def disk_mib(self) -> float:
        return self.guest_disk_mib + self.host_disk_mib


def disk_mib(pid: int) -> float:
    return sum(disk_bytes(pid)) / MIB


def usage(daemon: Daemon, guests: list[Guest]) -> list[float]:
    """The last four fields of Result, since the processes started."""
    return [amount for read in (disk_mib, cpu_seconds)
            for amount in (sum(read(guest.pid) for guest in guests), read(daemon.pid))]


def boot(harness: Harness, daemon: Daemon, name: str, counters: Path, kernel: str) -> Guest:
    counters.write_bytes(bytes(16))
    preload = {"LD_PRELOAD": str(require_built(BUILD / "tests/agent/count-writes.so")),
               "COUNT_WRITES_FILE": str(counters)}
    return harness.guest(name, daemon, "class=be", memory_mib=GUEST_MIB, image=agent_image(kernel),
                         disks=[harness.disk(2 * LOAD_MIB)], aio="threads", wait=False,
                         args=channel_arguments(daemon.runtime_dir / "agent" / f"{name}.sock"),
                         env={**os.environ, **preload})


def run_load(guest: Guest, pattern: str) -> float:
    """Timed from outside, since a guest's clock need not count the time that it waits."""
    start = time.monotonic()
    guest.run(f"memory churn {pattern} {LOAD_MIB} {PASSES[pattern] * LOAD_MIB * MIB // PAGE}",
              RUN_TIMEOUT)
    return time.monotonic() - start


def measure(count: int, agent: bool, pattern: str, iops: Optional[int], kernel: str) -> Result:
    with Harness() as harness:
        disk = DiskCgroup(harness, "disk") if iops else None
        daemon = harness.daemon(f"{count * BUDGET_MIB_PER_GUEST}MiB")
        files = [harness.tmpfs / f"counters{index}" for index in range(count)]
        guests = [boot(harness, daemon, f"guest{index}", file, kernel)
                  for index, file in enumerate(files)]
        for guest in guests:
            start_swap(guest)
            daemon.wait_managed(guest.name)
            if agent:
                start_agent(guest)
                wait_agent(daemon, guest.name)
        if disk and iops:
            disk.limit(harness.directory, iops)
            for pid in daemon.pid, *(guest.pid for guest in guests):
                disk.add(pid)

        before = usage(daemon, guests)
        with ThreadPoolExecutor() as pool:
            try:
                seconds = list(pool.map(run_load, guests, [pattern] * count))
            except BaseException:
                for guest in guests:
                    guest.process.kill()
                raise
        written, absent = map(sum, zip(*(struct.unpack("QQ", f.read_bytes()) for f in files)))
        swapped = sum(numbers(guest, "/proc/vmstat")["pswpout"] for guest in guests)
        assert written >= 0.95 * swapped, f"counted {written} of the guests' {swapped} writes"
        return Result(statistics.mean(seconds), absent, written,
                      sum(vm["swap_ins_disk"] for vm in daemon.status()["vms"]),
                      *(now - then for now, then in zip(usage(daemon, guests), before)))


def main() -> None:
    parser = argparse.ArgumentParser(prog="./run bench double-paging", description=__doc__)
    parser.add_argument("--runs", type=int, default=3, help="of each case (default: 3)")
    parser.add_argument("--pattern", choices=PASSES, default="scan",
                        help="scan: every page in turn (default); skewed: random, 80%% of the "
                             "visits to 20%% of the pages")
    parser.add_argument("--kernel", choices=COUNTS_DOUBLE_PAGING, default="6.1",
                        help="of the guests (default: 6.1)")
    parser.add_argument("--guests", type=int, choices=(1, 2), help="only this case")
    parser.add_argument("--iops", type=int, help="limit the disk, for the host and the guests "
                        "together, to so many reads a second and as many writes; needs root")
    options = parser.parse_args()
    if options.runs < 1 or (options.iops is not None and options.iops < 1):
        parser.error("--runs and --iops must be 1 or more")

    counts = [options.guests] if options.guests else [1, 2]
    results: dict[tuple[int, bool], list[Result]] = {}
    for index in range(options.runs):
        for count in counts:
            for agent in (index % 2 == 1, index % 2 == 0):
                result = measure(count, agent, options.pattern, options.iops, options.kernel)
                print(f"run {index + 1}, guests {count}, agent {'on' if agent else 'off'}: "
                      f"{result.seconds:.1f} s, {result.host_swap_ins} host swap-ins",
                      file=sys.stderr)
                results.setdefault((count, agent), []).append(result)
    publish(results, counts, options)


def publish(results: dict[tuple[int, bool], list[Result]], counts: list[int],
            options: argparse.Namespace) -> None:
    def runs(count: int, agent: bool, field: str) -> list[float]:
        return [getattr(result, field) for result in results[count, agent]]

    def total(agent: bool, field: str) -> list[float]:
        return [sum(run) for run in zip(*(runs(count, agent, field) for count in counts))]

    counted = COUNTS_DOUBLE_PAGING[options.kernel]
    fields = [field.name for field in dataclasses.fields(Result)
              if counted or field.name != "double_paged"]
    cases = {f"{count} with the agent {'on' if agent else 'off'}":
             {field: statistics.median(runs(count, agent, field)) for field in fields}
             for count, agent in results}
    print(format_table(["guests", *fields],
                       [[name, *case.values()] for name, case in cases.items()]) + "\n")

    report = Report("double-paging")
    report.details = {"pattern": options.pattern, "iops": options.iops,
                      "accelerator": "kvm" if kvm_works() else "tcg",
                      "guest_kernel": options.kernel, "guest_mib": GUEST_MIB, "load_mib": LOAD_MIB,
                      "budget_mib_per_guest": BUDGET_MIB_PER_GUEST, "cases": cases}
    if counted:
        report.add("double_paged", total(True, "double_paged"), total(False, "double_paged"),
                   "frames", at_most=0.05)
    report.add("host_swap_ins", total(True, "host_swap_ins"), total(False, "host_swap_ins"),
               "frames")
    for count in counts:
        name, target = {1: ("one_guest", 0.7), 2: ("two_guests", 0.5)}[count]
        report.add(f"runtime_{name}", runs(count, True, "seconds"), runs(count, False, "seconds"),
                   "s", at_most=target)
        report.add(f"disk_traffic_{name}", runs(count, True, "disk_mib"),
                   runs(count, False, "disk_mib"), "MiB")
    report.finish()


if __name__ == "__main__":
    main()
