# SPDX-License-Identifier: GPL-2.0-or-later
"""Turns the runs of one case into a table, ratios and plots."""

import statistics
from typing import Callable

from bench.colocate.plots import Results, plot_summary, plot_tails
from bench.colocate.trial import Result
from bench.lib import Report, format_table
from bench.lib.report import OUTPUT

MEASURES: dict[str, Callable[[Result], float]] = {
    "p50 ms": lambda run: run.percentile(0.5),
    "p99 ms": lambda run: run.percentile(0.99),
    "p99.99 ms": lambda run: run.percentile(0.9999),
    "BE Medges/s": lambda run: run.be_medges_per_s,
    "reads/s": lambda run: run.disk_reads,
    "writes/s": lambda run: run.disk_writes,
    "pool ins/s": lambda run: run.pool_swap_ins,
    "daemon CPU %": lambda run: run.daemon_cpu_percent,
    "RAM MiB": lambda run: run.mean_ram_mib,
    "peak MiB": lambda run: run.peak_ram_mib,
}
WITH_SPREAD = ("p50 ms", "p99 ms", "p99.99 ms", "BE Medges/s")
# What means something on a machine whose timings do not.
COUNTS = ("BE Medges/s", "reads/s", "writes/s", "pool ins/s", "RAM MiB", "peak MiB")
# Key, measure, peer, and the pager's target in the headline case.
RATIOS: list[tuple[str, str, str, dict[str, float]]] = [
    ("lc_p99_vs_swap", "p99 ms", "swap", {"at_most": 0.3}),
    ("lc_p99_vs_tuned", "p99 ms", "tuned", {"at_most": 0.9}),
    ("be_throughput_vs_tuned", "BE Medges/s", "tuned", {"at_least": 1.0}),
    ("lc_p99_vs_free", "p99 ms", "free", {"at_most": 1.2}),
    ("disk_swap_ins_vs_swap", "reads/s", "swap", {"at_most": 0.5}),
]
# A set-up that takes this much more RAM than it was given has not met the terms.
RAM_TOLERANCE = 1.01


def _cell(measure: str, values: list[float]) -> object:
    if measure not in WITH_SPREAD or len(values) == 1:
        return float(statistics.median(values))
    return f"{statistics.median(values):.3g} ({min(values):.3g}-{max(values):.3g})"


def publish(report: Report, case: str, title: str, results: Results, ram_mib: float,
            timed: bool) -> None:
    """case is empty for the headline, and otherwise ends the names of keys and files."""
    measures = [*(MEASURES if timed else COUNTS)]
    table = {name: {measure: [MEASURES[measure](run) for run in runs] for measure in measures}
             for name, runs in results.items()}
    print(f"\n{title}, in {ram_mib:.0f} MiB of RAM: medians, and the range of runs")
    print(format_table(["set-up", *measures],
                       [[name, *map(_cell, row, row.values())] for name, row in table.items()]))
    greedy = [name for name, row in table.items()
              if name not in ("free", "attached")
              and statistics.median(row["RAM MiB"]) > RAM_TOLERANCE * ram_mib]
    notes = [f"{name} took more RAM than it was given, and is not plotted" for name in greedy]

    for engine, prefix in ("pager", ""), ("kernel", "kernel_"):
        if engine not in table:
            continue
        for key, measure, peer, target in RATIOS:
            if peer not in table or not (timed or measure == "reads/s"):
                continue
            ours, theirs = table[engine][measure], table[peer][measure]
            goal = {} if prefix or case else target
            report.add(prefix + key + case, ours, theirs, measure,
                       at_most=goal.get("at_most"), at_least=goal.get("at_least"))
            if min(ours) <= max(theirs) and min(theirs) <= max(ours):
                notes.append(f"{prefix}{key}{case} is within the spread of runs")
    # Without cgroup v2, the kernel engine only estimates which VM's pages are on disk.
    if "pager" in results:
        report.add(f"lc_share_of_disk_writes{case}",
                   [run.lc_disk_share for run in results["pager"]], 1, "of all",
                   at_most=None if case else 0.01)
    print("".join(f"Note: {note}.\n" for note in notes))

    report.details[title] = {"ram_mib": ram_mib, "setups": table, "notes": notes}
    if not timed:
        return
    OUTPUT.mkdir(parents=True, exist_ok=True)
    fair = {name: runs for name, runs in results.items() if name not in greedy}
    plot_summary(fair, title, OUTPUT / f"colocate{case}.svg")
    plot_tails(fair, title, OUTPUT / f"colocate-tails{case}.svg")
