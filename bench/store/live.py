# SPDX-License-Identifier: GPL-2.0-or-later
"""The figures that come from a native process under the real daemon."""

import contextlib
import time
from pathlib import Path
from typing import Iterator

from bench.lib import Report
from bench.lib.probe import Ask, Figures, converse
from bench.lib.report import format_table
from tests.lib import Daemon, Harness, wait_for
from tests.lib.base import BUILD, MIB

NO_PREFETCH = "[prefetch]\nenabled = false\n"

# Per GiB, as shares of the price of RAM. They are examples, not quotes.
FAST_PRICE, SLOW_PRICE = 0.4, 0.03


@contextlib.contextmanager
def loaded(daemon: Daemon, command: list[object], name: str, load: str) -> Iterator[Ask]:
    with converse([str(word) for word in command]) as ask:
        daemon.wait_managed(name)
        ask(load)
        yield ask
    wait_for(lambda: not daemon.status()["vms"], "the daemon to free the VM")


def reader(daemon: Daemon, vm_class: str, pages: Path) -> contextlib.AbstractContextManager[Ask]:
    return loaded(daemon, [BUILD / "bench/store/reader", daemon.vm_socket, vm_class, pages],
                  "reader", "load")


def restore(daemon: Daemon, vm_class: str, pages: Path, pattern: str) -> Figures:
    with reader(daemon, vm_class, pages) as ask:
        daemon.cli("reclaim", "reader", "all")
        figures = ask(pattern)
        vm = daemon.vm("reader")
        ask("verify")
    faults = vm["swap_ins_pool"] + vm["swap_ins_disk"]
    return {**figures, "prefetched": vm["prefetched"], "used": figures["touched"] - faults}


def prefetch(harness: Harness, report: Report, pages: Path, runs: int) -> None:
    ours, peer = harness.daemon(), harness.daemon(config=NO_PREFETCH)
    for key, vm_class, pattern, target in [("sequential_restore", "be", "sequential", 0.25),
                                           ("random_restore", "be", "random", 1.05),
                                           ("sequential_restore_pool", "lc", "sequential", None)]:
        pairs = [[restore(daemon, vm_class, pages, pattern)["seconds"] * 1e3
                  for daemon in (ours, peer)] for _ in range(runs)]
        report.add(key, [pair[0] for pair in pairs], [pair[1] for pair in pairs], "ms",
                   at_most=target)
    streams = restore(ours, "be", pages, "streams")
    report.add("prefetch_used", streams["used"], streams["prefetched"], "pages", at_least=0.9)
    ours.close()
    peer.close()


def time_faults(daemon: Daemon, pages: Path, recompressed: bool) -> Figures:
    def has_settled() -> bool:
        before = daemon.vm("probe")["pool_bytes"]
        time.sleep(2.5)
        return bool(daemon.vm("probe")["pool_bytes"] == before < fresh_bytes)

    command = [BUILD / "bench/fault/probe", daemon.vm_socket, pages.stat().st_size // MIB]
    with loaded(daemon, command, "probe", f"load {pages}") as ask:
        daemon.cli("reclaim", "probe", "all")
        fresh_bytes = daemon.vm("probe")["pool_bytes"]
        if recompressed:
            wait_for(has_settled, "the pool to be recompressed")
        return ask("time-faults")


def zstd_faults(harness: Harness, report: Report, pages: Path, runs: int) -> None:
    zstd = harness.daemon(
        config=NO_PREFETCH + "[pool]\nrecompress-after = 1s\nrecompress-budget = 100%\n")
    lz4 = harness.daemon(config=NO_PREFETCH + "[pool]\nrecompress = false\n")
    pairs = [(time_faults(zstd, pages, True), time_faults(lz4, pages, False)) for _ in range(runs)]
    for quantile in "p50", "p99":
        report.add(f"zstd_fault_{quantile}", [pair[0][f"{quantile}_us"] for pair in pairs],
                   [pair[1][f"{quantile}_us"] for pair in pairs], "us")
    zstd.close()
    lz4.close()


def run_within(harness: Harness, pages: Path, percent: int) -> Figures:
    """A tmpfs stands in for persistent memory, with room for a fifth of the data."""
    size = pages.stat().st_size
    # A budget of exactly the VM's size would already make the daemon keep room ahead.
    daemon = harness.daemon(size * percent // 100 if percent < 100 else None, tiers=[])
    daemon.cli("tier", "add", harness.tmpfs / f"fast{percent}", "--size", f"{size // 5 // MIB}MiB",
               "--price", str(FAST_PRICE))
    daemon.cli("tier", "add", daemon.tier_dir, "--price", str(SLOW_PRICE))
    with reader(daemon, "be", pages) as ask:
        ask("hotspot")
        rounds = [ask("hotspot") for _ in range(3)]
        tiers = daemon.status()["tiers"]
        ask("verify")
    daemon.close()
    return {"cost": percent / 100 + sum(tier["cost"] for tier in tiers) / (size / (1 << 30)),
            "touches_per_second": (sum(figures["touched"] for figures in rounds)
                                   / sum(figures["seconds"] for figures in rounds))}


def cost(harness: Harness, report: Report, pages: Path) -> None:
    results = {percent: run_within(harness, pages, percent) for percent in (100, 80, 70, 60, 50)}
    print(format_table(["in RAM", "cost", "touches/s"], [
        [f"{percent}%", figures["cost"], figures["touches_per_second"]]
        for percent, figures in results.items()]), end="\n\n")
    report.add("cost_at_70_percent", results[70]["cost"], results[100]["cost"], "RAM prices")
    report.details["cost"] = results
