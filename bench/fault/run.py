# SPDX-License-Identifier: GPL-2.0-or-later
"""The pager's fault path and eviction against kernel zswap, on the same pages in the same run."""

import argparse
import contextlib
import os
from collections import defaultdict
from pathlib import Path
from typing import Optional

from bench.lib import Report
from bench.lib.probe import (DATA_MIB, PAGES, Ask, Figures, cpu_seconds, managed_probe,
                             memory_bytes, probe, write_data)
from bench.lib.swap import ZSWAP, kernel_swap, vmstat
from tests.lib import Daemon, Harness

FIRST_TOUCH_MIB = 1024


def run_ours(daemon: Daemon, data: Path, cpu: Optional[int]) -> Figures:
    with managed_probe(daemon, DATA_MIB, cpu) as ask:
        ask(f"load {data}")
        before = cpu_seconds(daemon.pid)
        daemon.cli("reclaim", "probe", "all")
        spent = cpu_seconds(daemon.pid) - before
        figures = ask("time-faults")
        # A prefetched page costs no fault, and would flatter the percentiles if there were many.
        figures["faults"] = daemon.vm("probe")["swap_ins_pool"]
    return {**figures, "evict_us": spent * 1e6 / (PAGES - figures["resident_before"])}


def run_zswap(data: Path, cpu: Optional[int]) -> Figures:
    with probe("private", DATA_MIB, cpu) as ask:
        ask(f"load {data}")
        spent = ask("page-out")["cpu_seconds"]
        before = vmstat("pgmajfault")
        figures = ask("time-faults")
        figures["faults"] = vmstat("pgmajfault") - before
    return {**figures, "evict_us": spent * 1e6 / (PAGES - figures["resident_before"])}


def run_bare(data: Path, cpu: int, work: str) -> Figures:
    with probe("memfd", DATA_MIB, cpu) as ask:
        ask(f"load {data}")
        ask(f"bare {work}")
        return ask("time-faults")


def first_touch(memory: contextlib.AbstractContextManager[Ask], order: str) -> Figures:
    with memory as ask:
        return ask(f"first-touch {order}")


def metadata_per_frame(daemon: Daemon) -> float:
    """From the kernel's count of the daemon's own and mapped memory, as a VM's size grows."""
    def taken(mib: int) -> int:
        daemon.restart()
        with managed_probe(daemon, mib, None) as ask:
            ask("first-touch in-order")
            daemon.cli("reclaim", "probe", "all")
            return memory_bytes(daemon)

    small, large = 256, 6400
    return (taken(large) - taken(small)) / ((large - small) * PAGES // DATA_MIB)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=7)
    runs = parser.parse_args().runs
    cpu = max(os.sched_getaffinity(0))
    results: dict[str, list[Figures]] = defaultdict(list)

    with Harness() as harness, kernel_swap(harness.directory, 4 * DATA_MIB, zswap=True):
        data = harness.directory / "data"
        write_data(data)
        daemon = harness.daemon(tiers=[])
        for run in range(runs):
            print(f"run {run + 1} of {runs}", flush=True)
            for name, pin in ("pinned", cpu), ("unpinned", None):
                results[f"ours {name}"].append(run_ours(daemon, data, pin))
                results[f"peer {name}"].append(run_zswap(data, pin))
            for work in "copy", "lz4":
                results[f"bare {work}"].append(run_bare(data, cpu, work))
            for order in "in-order", "shuffled":
                results[f"ours {order}"].append(
                    first_touch(managed_probe(daemon, FIRST_TOUCH_MIB, cpu), order))
                results[f"peer {order}"].append(
                    first_touch(probe("memfd", FIRST_TOUCH_MIB, cpu), order))
        metadata = metadata_per_frame(daemon)

    report = Report("fault")
    for key, case, field, unit, target in [
            ("pool_fault_p50", "pinned", "p50_us", "us", 1.2),
            ("pool_fault_p99", "pinned", "p99_us", "us", 1.2),
            ("pool_fault_p50_unpinned", "unpinned", "p50_us", "us", None),
            ("pool_fault_p99_unpinned", "unpinned", "p99_us", "us", None),
            ("faults_taken", "pinned", "faults", "faults", None),
            ("evict_cpu", "pinned", "evict_us", "us/page", 1.0),
            ("first_touch", "in-order", "seconds", "s/GiB", 1.5),
            ("first_touch_shuffled", "shuffled", "seconds", "s/GiB", None)]:
        report.add(key, [figures[field] for figures in results[f"ours {case}"]],
                   [figures[field] for figures in results[f"peer {case}"]], unit, at_most=target)
    p50 = {case: [figures["p50_us"] for figures in results[case]]
           for case in ("ours pinned", "bare copy", "bare lz4")}
    report.add("pool_fault_p50_vs_bare", p50["ours pinned"], p50["bare copy"], "us", at_most=1.1)
    report.add("pool_fault_p50_floor", p50["bare lz4"], p50["bare copy"], "us")
    report.add("metadata_per_frame", metadata, 16, "bytes", at_most=1.0)
    report.details = {"zswap_compressor": (ZSWAP / "compressor").read_text().strip(),
                      "pages": PAGES, "runs": results}
    report.finish()


if __name__ == "__main__":
    main()
