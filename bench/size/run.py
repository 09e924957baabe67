# SPDX-License-Identifier: GPL-2.0-or-later
"""The pager at a real VM's size, against zswap on small pages and against huge pages. Native code.

One process serves 20,000 requests a second of 8 touches each. Without warning its RAM, the pool
included, is cut by a fifth.
"""

import argparse
import contextlib
import os
import statistics
import sys
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Iterator

from bench.lib import Report
from bench.lib.paired import take_turns
from bench.lib.probe import Ask, Figures, converse, cpu_seconds
from bench.lib.swap import kernel_swap, vmstat, zswap_bytes
from bench.size import stalls
from tests.lib import BUILD, MIB, Harness, wait_for
from tests.lib.cgroup import MemoryCgroup

RATE = 20000
KEPT = 0.8
WARM_SECONDS, CUT_SECONDS, SETTLING_SECONDS, FLAT_SECONDS = 10, 45, 15, 6
# The machine's own p99 drifts tenfold within a minute, so the settled one is taken in short turns.
TURN_SECONDS, TURN_PAIRS = 0.1, 200
TRIM_BYTES = 16 * MIB
CPUS = os.sched_getaffinity(0)
LOAD_CPU = max(CPUS)
OTHER_CPUS = CPUS - {LOAD_CPU} or CPUS
PARTS = ("cut", "unpressed", "dense", "10x")


@dataclass(frozen=True)
class Shape:
    mib: int
    hot_percent: int
    clump: int
    seed: int = 1

    def command(self, memory: object) -> list[str]:
        words = (BUILD / "bench/size/load", memory, self.mib, self.hot_percent, self.clump,
                 self.seed, LOAD_CPU)
        return [str(word) for word in words]

    @property
    def kept_bytes(self) -> int:
        return int(KEPT * self.mib) * MIB


@contextlib.contextmanager
def running_on(cpus: set[int]) -> Iterator[None]:
    """For this program, and the children that it starts meanwhile."""
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cpus)
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)


class Pager:
    def __init__(self, harness: Harness, shape: Shape, config: str) -> None:
        self.shape = shape
        # The pool's limit is zswap's.
        self.daemon = harness.daemon(2 * shape.mib * MIB, config="[pool]\nlimit = 20%\n" + config)
        self.command = shape.command(self.daemon.vm_socket)

    def fill(self, ask: Ask) -> None:
        self.daemon.wait_managed("load")
        ask("fill")
        # As after any boot, the last first touches have yet to become huge pages.
        wait_for(lambda: self.huge_share() > 0.99, "huge pages", 10 + self.shape.mib / 50)

    def huge_share(self) -> float:
        return float(self.daemon.vm("load")["huge_bytes"] / (self.shape.mib * MIB))

    def cut(self) -> None:
        self.daemon.cli("budget", self.shape.kept_bytes)

    def tend(self) -> None:
        time.sleep(1)

    def used_bytes(self) -> int:
        return int(self.daemon.status()["host"]["used_bytes"])

    def figures(self) -> Figures:
        vm = self.daemon.vm("load")
        return {"swap_ins": vm["swap_ins_pool"] + vm["swap_ins_disk"] + vm["prefetched"],
                "huge_share": self.huge_share(), "cpu_seconds": cpu_seconds(self.daemon.pid)}


class Zswap:
    """Small pages. This program trims them, and no fault of the load's ever has to reclaim."""

    def __init__(self, harness: Harness, shape: Shape, config: str) -> None:
        stack = contextlib.ExitStack()
        harness.on_close(stack.close)
        stack.enter_context(kernel_swap(harness.directory, shape.mib * 3 // 4, zswap=True))
        self.shape = shape
        self.cgroup = MemoryCgroup(harness, "load")
        self.command = [*self.cgroup.launcher(), *shape.command("small")]
        self.own_bytes = 0

    def fill(self, ask: Ask) -> None:
        ask("fill")
        # The load's tables and page tables, which the pager's budget does not count either.
        self.own_bytes = self.used_bytes() - self.shape.mib * MIB

    def cut(self) -> None:
        pass

    def tend(self) -> None:
        if self.used_bytes() <= self.shape.kept_bytes:
            time.sleep(0.1)
        elif self.cgroup.is_v1:
            with contextlib.suppress(OSError):
                self.cgroup.limit(self.cgroup.used_bytes() - TRIM_BYTES)
            self.cgroup.limit(-1)
        else:
            with contextlib.suppress(BlockingIOError):
                (self.cgroup.path / "memory.reclaim").write_text(str(TRIM_BYTES))

    def used_bytes(self) -> int:
        return self.cgroup.used_bytes() + self.cgroup.is_v1 * zswap_bytes() - self.own_bytes

    def figures(self) -> Figures:
        return {"swap_ins": vmstat("zswpin") + vmstat("pswpin"), "huge_share": 0,
                "cpu_seconds": time.process_time()}


Manager = type[Pager] | type[Zswap]


def speed(ask: Ask) -> float:
    """In millions of touches a second, flat out: the median of several seconds."""
    marks = [ask("serve 0")]
    for _ in range(FLAT_SECONDS):
        time.sleep(1)
        marks.append(ask("report"))
    return statistics.median(8e-6 * (now["requests"] - then["requests"])
                             / (now["seconds"] - then["seconds"])
                             for then, now in zip(marks, marks[1:]))


def tend_for(manager: Pager | Zswap, seconds: float) -> float:
    """Returns when the RAM was first met, or the end."""
    start, met = time.monotonic(), seconds
    while (elapsed := time.monotonic() - start) < seconds:
        if manager.used_bytes() <= manager.shape.kept_bytes:
            met = min(met, elapsed)
        manager.tend()
    return met


@contextlib.contextmanager
def after_cut(kind: Manager, shape: Shape, config: str, flat_out: bool = False,
              traced: bool = False) -> Iterator[tuple[Figures, Ask]]:
    """Gives the figures of a cut, and the settled load, at rest."""
    with Harness() as harness:
        # The daemon has to find its own way off the load's CPU.
        with running_on(CPUS):
            manager = kind(harness, shape, config)
        with running_on(OTHER_CPUS), converse(manager.command) as ask:
            start = time.monotonic()
            manager.fill(ask)
            fill_seconds = time.monotonic() - start
            unpressed = speed(ask)
            ask(f"serve {0 if flat_out else RATE}")
            time.sleep(WARM_SECONDS)
            calm, before = ask("report"), manager.figures()
            with contextlib.ExitStack() as stack:
                pauses = (stack.enter_context(stalls.tracing(harness.directory, LOAD_CPU, "vcpu"))
                          if traced else {})
                manager.cut()
                met = tend_for(manager, CUT_SECONDS)
                cut, after = ask("report"), manager.figures()
                over = manager.used_bytes() / shape.kept_bytes
            cut_speed = speed(ask) if flat_out else 0
            late = tend_for(manager, 0 if flat_out else SETTLING_SECONDS)
            figures = {
                "fill_seconds": fill_seconds, "unpressed_speed": unpressed, "cut_speed": cut_speed,
                "swap_ins": after["swap_ins"] - before["swap_ins"],
                "all_swap_ins": manager.figures()["swap_ins"] - before["swap_ins"],
                "met_seconds": met if met < CUT_SECONDS else met + late,
                "used_of_limit": over, "huge_share": after["huge_share"],
                "cpu_seconds": after["cpu_seconds"] - before["cpu_seconds"],
                "calm_p99_us": calm["p99_us"], "cut_p99_us": cut["p99_us"],
                "cut_max_us": cut["max_us"], "cut_over_1ms": cut["over_1ms"],
                "settling_p99_us": ask("rest")["p99_us"]}
            print(f"{kind.__name__} {shape}:",
                  *(f"{key}={value:.4g}" for key, value in figures.items()),
                  file=sys.stderr, flush=True)
            if traced:
                print(stalls.describe(pauses), flush=True)
            yield figures, ask
            assert ask("check")["bad"] == 0, "the load has found a bad page"


def run_cut(kind: Manager, shape: Shape, config: str, **options: bool) -> Figures:
    with after_cut(kind, shape, config, **options) as (figures, _):
        return figures


def turn_p99(ask: Ask) -> float:
    ask(f"serve {RATE}")
    time.sleep(TURN_SECONDS)
    return ask("rest")["p99_us"]


def speed_on_huge_pages(shape: Shape) -> float:
    command = shape.command("huge")
    with running_on(OTHER_CPUS), converse(command) as ask:
        ask("fill")
        return speed(ask)


def column(runs: list[Figures], key: str) -> list[float]:
    return [run[key] for run in runs]


def compare_cut(report: Report, shapes: list[Shape], config: str) -> list[Figures]:
    runs: dict[Manager, list[Figures]] = {Pager: [], Zswap: []}
    settled: dict[Manager, list[float]] = {Pager: [], Zswap: []}
    for shape in shapes:
        # The peer goes first, since nothing happens to it while it rests.
        with (after_cut(Zswap, shape, config) as (theirs, peer),
              after_cut(Pager, shape, config) as (ours, load)):
            turns = take_turns(lambda: turn_p99(load), lambda: turn_p99(peer), TURN_PAIRS)
        for kind, figures, p99s in zip(runs, (ours, theirs), turns):
            runs[kind].append(figures)
            settled[kind] += p99s
    for key, field, unit, target in (("cut_swap_ins_vs_kernel", "swap_ins", "pages", 1),
                                     ("cut_p99_vs_kernel", "cut_p99_us", "us", 2),
                                     ("settling_p99_vs_kernel", "settling_p99_us", "us", None),
                                     ("cut_seconds_vs_kernel", "met_seconds", "s", None),
                                     ("fill_seconds_vs_kernel", "fill_seconds", "s", None)):
        report.add(key, column(runs[Pager], field), column(runs[Zswap], field), unit,
                   at_most=target)
    report.add_pairs("settled_p99_vs_kernel", settled[Pager], settled[Zswap], "us", at_most=1.2)
    report.add("cut_used_of_limit", column(runs[Pager], "used_of_limit"), 1, "", at_most=1)
    report.details["cut"] = {kind.__name__: figures for kind, figures in runs.items()}
    return runs[Pager]


def main() -> None:
    parser = argparse.ArgumentParser(prog="./run bench size", description=__doc__)
    parser.add_argument("--mib", type=int, default=6144, help="its size (default: 6144)")
    parser.add_argument("--hot", type=int, default=25, choices=range(10, 51), metavar="PERCENT",
                        help="of its pages, 10 to 50 (default: 25)")
    parser.add_argument("--clump", type=int, default=1, choices=range(1, 513), metavar="PAGES",
                        help="hot pages lie in runs of this many, 1 to 512 (default: 1)")
    parser.add_argument("--runs", type=int, default=3, help="each with its own seed (default: 3)")
    parser.add_argument("--only", choices=PARTS, action="append", help="may be repeated")
    parser.add_argument("--config", type=Path, help="more settings for the daemon")
    parser.add_argument("--stalls", action="store_true",
                        help="only trace the pauses of the load during one cut of each kind")
    options = parser.parse_args()
    if options.runs < 1 or options.mib < 256:
        parser.error("--runs must be 1 or more, and --mib 256 or more")
    parts = options.only or PARTS
    config = options.config.read_text() if options.config else ""
    shapes = [Shape(options.mib, options.hot, options.clump, seed + 1)
              for seed in range(options.runs)]

    if options.stalls:
        run_cut(Pager, shapes[0], config, traced=True)
        run_cut(Zswap, shapes[0], config, traced=True)
        return

    report = Report("size")
    ours = compare_cut(report, shapes, config) if {"cut", "unpressed"} & set(parts) else []
    if "unpressed" in parts:
        report.add("unpressed_speed_vs_huge", column(ours, "unpressed_speed"),
                   [speed_on_huge_pages(shape) for shape in shapes], "M touches/s", at_least=0.95)
    if "dense" in parts:
        pairs = [(run_cut(Pager, shape, config, flat_out=True), speed_on_huge_pages(shape))
                 for shape in (replace(shape, clump=512) for shape in shapes)]
        report.add("dense_speed_vs_huge", [run["cut_speed"] for run, _ in pairs],
                   [peer for _, peer in pairs], "M touches/s", at_least=0.9)
        report.details["dense"] = [run for run, _ in pairs]
    if "10x" in parts:
        sizes = {mib: [run_cut(Pager, replace(shape, mib=mib), config) for shape in shapes]
                 for mib in (2 * options.mib, options.mib // 10 * 2)}
        # With the settling, since the large one's last wrong victims come back after 45 s.
        large, small = ([run["all_swap_ins"] * 1024 / mib for run in runs]
                        for mib, runs in sizes.items())
        report.add("cut_swap_ins_10x", large, small, "pages/GiB", at_most=1.2)
        large, small = (column(runs, "met_seconds") for runs in sizes.values())
        report.add("cut_seconds_10x", large, small, "s")
        report.details["10x"] = sizes
    report.finish()


if __name__ == "__main__":
    main()
