# SPDX-License-Identifier: GPL-2.0-or-later
"""What ten times the VMs and the memory cost the daemon, with native processes as the VMs."""

import argparse
import os
import statistics
import sys
import time
from dataclasses import dataclass
from pathlib import Path

from bench.lib import Report
from bench.lib.probe import DATA_MIB, cpu_seconds, managed_probe, memory_bytes, write_data
from bench.policy.run import report_scale
from tests.lib import MIB, Daemon, Harness, wait_for
from tests.lib.native import NativeVm

VM_MIB = 164
HOT_MIB = 8
# The small crowd comes before and after the large one, since a disk's latency drifts.
COUNTS = (10, 100, 10)
# Of the VMs' memory. Half of the VMs are LC, and half BE.
BUDGET_SHARE = 0.8
STORM_MIB = 256
GIB = 1024 * MIB


@dataclass(frozen=True)
class Crowd:
    gib: float
    cpu_percent: list[float]
    metadata_bytes: int
    fault_p99_us: list[float]
    threads: int


def fault_p99(daemon: Daemon, data: Path, cpu: int) -> float:
    """Of one more LC VM, as in ./run bench fault, but what the pool turns down is on disk."""
    with managed_probe(daemon, DATA_MIB, cpu) as ask:
        # So that it neither pushes the others out nor is pushed out while it is timed.
        budget = daemon.status()["host"]["budget_bytes"]
        daemon.cli("budget", budget + 2 * DATA_MIB * MIB)
        ask(f"load {data}")
        daemon.cli("reclaim", "probe", "all")
        p99_us = ask("time-faults")["p99_us"]
    daemon.cli("budget", budget)
    return p99_us


def cpu_percent(daemon: Daemon, seconds: float) -> float:
    before = cpu_seconds(daemon.pid)
    time.sleep(seconds)
    return 100 * (cpu_seconds(daemon.pid) - before) / seconds


def measure_crowd(count: int, data: Path, cpu: int, options: argparse.Namespace) -> Crowd:
    print(f"{count} VMs", file=sys.stderr)
    with Harness() as harness:
        daemon = harness.daemon(2 * count * VM_MIB * MIB)
        empty_bytes = memory_bytes(daemon)
        vms = [NativeVm(harness, daemon, f"vm{index}", ("lc", "be")[index % 2], VM_MIB)
               for index in range(count)]
        for vm in vms:
            vm.fill(VM_MIB)
            vm.serve(HOT_MIB)
        budget = int(BUDGET_SHARE * count * VM_MIB * MIB)
        daemon.cli("budget", budget)
        wait_for(lambda: daemon.status()["host"]["used_bytes"] <= budget, "the budget to be met")
        time.sleep(options.settle)

        crowd = Crowd(count * VM_MIB * MIB / GIB,
                      [cpu_percent(daemon, options.seconds) for _ in range(options.runs)],
                      memory_bytes(daemon) - empty_bytes,
                      [fault_p99(daemon, data, cpu) for _ in range(options.runs)],
                      len(os.listdir(f"/proc/{daemon.pid}/task")))
        assert all(vm.counters().bad == 0 for vm in vms), "a VM has found a bad page"
        return crowd


def report_storm(report: Report, data: Path, cpu: int, runs: int) -> None:
    print("a fault storm", file=sys.stderr)
    with Harness() as harness:
        daemon = harness.daemon("4GiB")
        storm = NativeVm(harness, daemon, "storm", "be", STORM_MIB, max=f"{STORM_MIB // 8}M")
        storm.fill(STORM_MIB)
        calm, stormy, rates = [], [], []
        for _ in range(runs):
            calm.append(fault_p99(daemon, data, cpu))
            storm.churn(threads=4)
            before, start = daemon.vm("storm")["swap_ins_disk"], time.monotonic()
            stormy.append(fault_p99(daemon, data, cpu))
            rates.append((daemon.vm("storm")["swap_ins_disk"] - before)
                         / (time.monotonic() - start))
            storm.stop()
    report.add("fault_p99_in_storm", stormy, calm, "us", at_most=1.2)
    report.details["storm_swap_ins_per_second"] = statistics.median(rates)


def main() -> None:
    parser = argparse.ArgumentParser(prog="./run bench scale", description=__doc__)
    parser.add_argument("--runs", type=int, default=5, help="of each figure (default: 5)")
    parser.add_argument("--settle", type=int, default=30, help="seconds (default: 30)")
    parser.add_argument("--seconds", type=int, default=36,
                        help="for each CPU figure (default: 36)")
    options = parser.parse_args()
    if min(vars(options).values()) < 1:
        parser.error("--runs, --settle and --seconds must be 1 or more")
    # The timed VM has the last CPU. The others share the rest with the daemon.
    *rest, cpu = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, rest or [cpu])

    report = Report("scale")
    with Harness() as harness:
        data = harness.directory / "data"
        write_data(data)
        small, large, again = (measure_crowd(count, data, cpu, options) for count in COUNTS)
        report.add("cpu_per_gib_10x", [share / large.gib for share in large.cpu_percent],
                   [share / small.gib for share in small.cpu_percent + again.cpu_percent],
                   "% of a core", at_most=1.2)
        report.add("metadata_per_gib_10x", large.metadata_bytes / MIB / large.gib,
                   small.metadata_bytes / MIB / small.gib, "MiB", at_most=1.2)
        report.add("fault_p99_10x", large.fault_p99_us, small.fault_p99_us + again.fault_p99_us,
                   "us", at_most=1.2)
        # The mean, since a median would leave out the ageing pass that comes once in three minutes.
        report.add("steady_cpu_per_16_gib", statistics.mean(large.cpu_percent) * 16 / large.gib,
                   1, "% of a core", at_most=1)
        report.details["steady_cpu_percent"] = large.cpu_percent
        report.add("threads_10x", large.threads, small.threads, "threads")
        report_storm(report, data, cpu, 2 * options.runs)
    report_scale(report)
    report.finish()


if __name__ == "__main__":
    main()
