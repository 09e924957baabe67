# SPDX-License-Identifier: GPL-2.0-or-later
"""Redis beside PageRank in too little RAM: the pager against zswap and cgroups. Native code."""

import argparse
import contextlib
import functools
import math
import os
import statistics
import time
from pathlib import Path
from typing import Any, Iterator

from bench.colocate.schedule import write_values
from bench.compare.guests import CPUS, LC_CPU, Processes
from bench.contest import results, rounds
from bench.contest.cases import CASES, Case, Phase
from bench.contest.loads import Sizes
from bench.contest.plot import plot
from bench.contest.results import Raw
from bench.contest.setups import Default, Free, Pager, Tuning
from bench.contest.trial import MOST_TRIES, Run, Trial
from bench.lib import Report
from tests.lib import Harness

SETUPS: dict[str, rounds.Make] = {"pager": Pager, "tuned": rounds.tuned(Tuning(47, 20, 3)),
                                  "default": Default, "again": Pager}
# For the least RAM: percentages of what the guests take with no limit, 8% apart.
LADDER = [round(100 * 0.92**step) for step in range(1, 14)]
MOST_LATE_PERCENT, LEAST_BE_SHARE = 2, 0.5
SLICES, SLICE_SECONDS = 50, 0.1
# After the first cut, BE gets its pages back so slowly that the counters can pass for level.
WARM_UP_SECONDS = 90


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="./run bench compare", description=__doc__)
    add = parser.add_argument
    add("--case", nargs="+", choices=[*CASES, "ram"], default=[*CASES, "ram"],
        help="default: all; ram looks for the least RAM that will do, in one run")
    rounds.add_options(parser, SETUPS, ["pager", "tuned", "default"], runs=2)
    add("--tries", type=int, choices=range(1, MOST_TRIES + 1), default=1,
        help="of a case during which a hypervisor steals CPU time; leave it at 1 where it does so "
             "for the case's own disk traffic")
    add("--shrink", type=int, choices=range(7), default=0, help="halve the data this many times")
    add("--read", type=rounds.read_details, nargs="+", metavar="FILE",
        help="run nothing, and report on earlier results of one size, taken together")
    return parser.parse_args()


@contextlib.contextmanager
def started(sizes: Sizes, values: Path, make: rounds.Make, seed: int,
            warm_up_seconds: float = 0) -> Iterator[Trial]:
    with Harness() as harness:
        setup = make(harness, sizes.lc_bytes + sizes.be_bytes)
        # The daemon gets all CPUs, and has to find its own way off LC's.
        setup.start()
        harness.on_close(lambda: os.sched_setaffinity(0, CPUS))
        os.sched_setaffinity(0, CPUS - {LC_CPU})
        yield Trial(setup, Processes(setup, sizes, values, seed),
                    warm_up_seconds=warm_up_seconds)


def measure_unlimited(trial: Trial) -> Run:
    """A host's own pauses can hit 1% of all requests, but they leave most short slices alone."""
    run, steps = trial.measure(Case(2, 2, (Phase(10),))), []
    for _ in range(SLICES):
        trial.guests.feed()
        time.sleep(SLICE_SECONDS)
        latencies = trial.guests.take_latencies()
        if latencies.keys() != {"unanswered"}:
            steps.append(results.percentile_step({"latencies": latencies}, 0.99))
    return {**run, "usual_p99_step": statistics.median_low(steps)}


def will_do(raw: Raw, run: Run) -> bool:
    free_speed = statistics.median(free["be_medges_per_s"] for free in raw["unlimited"]["free"])
    return (not results.has_overrun(run) and results.late_percent(raw)(run) < MOST_LATE_PERCENT
            and run["be_medges_per_s"] >= LEAST_BE_SHARE * free_speed)


def climb_down(trial: Trial, raw: Raw, tries: int) -> list[Run]:
    """Until two steps in a row fail, since one may be the machine's doing."""
    runs: list[Run] = []
    for percent in LADDER:
        runs.append(trial.measure(Case(percent / 100, percent / 100, (Phase(10),)), tries))
        if len(runs) > 1 and not any(will_do(raw, run) for run in runs[-2:]):
            break
    return runs


def measure(options: argparse.Namespace) -> dict[str, Any]:
    def play(make: rounds.Make, seed: int) -> dict[str, Run]:
        with start(make, seed, WARM_UP_SECONDS) as trial:
            return {name: trial.measure(case, options.tries) for name, case in CASES.items()
                    if name in options.case}

    if os.geteuid() != 0 or len(CPUS) < 2:
        raise SystemExit("this benchmark makes cgroups and pins its guests apart: run it as root, "
                         "on two CPUs or more")
    ladders = {}
    with Harness() as harness:
        write_values(harness.directory / "values")
        start = functools.partial(started, Sizes(options.shrink), harness.directory / "values")
        with start(Free, options.seed) as trial:
            raw = {"unlimited": {"free": [measure_unlimited(trial) for _ in range(3)]}}
        if options.case != ["ram"]:
            rounds.take_rounds(options, play, raw)
        for name, make in options.setup:
            if "ram" in options.case and name not in ("default", "again"):
                with start(make, options.seed) as trial:
                    ladders[name] = climb_down(trial, raw, options.tries)
    return {"shrink": options.shrink, "raw": raw, "ladders": ladders}


def report_least_ram(report: Report, raw: Raw, ladders: dict[str, list[Run]]) -> None:
    sizes = Sizes(report.details["shrink"])
    least = {name: min((run["ram_mib"] for run in runs if will_do(raw, run)),
                       default=(sizes.lc_bytes + sizes.be_bytes) >> 20)
             for name, runs in ladders.items()}
    results.print_table({f"{run['ram_mib']:.0f} MiB, {name}": {"": [run]}
                         for name, runs in ladders.items() for run in runs},
                        {**results.timings(raw), **results.COUNTS})
    if {"pager", "tuned"} <= least.keys():
        report.add("ram_vs_tuned", least["pager"], least["tuned"], "MiB", at_most=0.85)


def main() -> None:
    options = parse_options()
    report = Report("compare")
    report.details = results.read_together(options.read) if options.read else measure(options)
    raw = report.details["raw"]
    late = results.late_percent(raw)
    print(f"A request is late after {results.microseconds(results.deadline_step(raw)):.0f} us.")
    measures = {"late requests, %": late, "BE seconds for 10⁹ edges": results.be_seconds}
    # BE's speed drifts with the machine's, and its share of its CPU hardly does.
    results.print_table(raw, {**results.timings(raw), **results.COUNTS,
                              "BE CPU %": lambda run: run.get("be_cpu_percent", math.nan)})
    results.print_sweep(raw, measures)
    for key, peer, of, unit, target in (
            ("lc_late_vs_tuned", "tuned", late, "%", 0.7),
            ("lc_late_vs_default", "default", late, "%", 0.3),
            ("be_time_vs_tuned", "tuned", results.be_seconds, "s/Gedge", 1.0),
            # The deadline follows the machine, so these show what hangs on it.
            ("lc_late_vs_tuned_half_deadline", "tuned", results.late_percent(raw, -1), "%", None),
            ("lc_late_vs_tuned_twice_deadline", "tuned", results.late_percent(raw, 1), "%", None),
            ("lc_late_vs_itself", "again", late, "%", None),
            ("be_time_vs_itself", "again", results.be_seconds, "s/Gedge", None)):
        results.add_ratio(report, raw, key, ("pager", peer), of, unit, target)
    if report.details.get("ladders"):
        report_least_ram(report, raw, report.details["ladders"])
    plot(raw, measures, "Redis beside PageRank, native code", report.finish().with_suffix(".svg"))


if __name__ == "__main__":
    main()
