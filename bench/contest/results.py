# SPDX-License-Identifier: GPL-2.0-or-later
"""Makes the tables and the ratios from the raw results, which are plain JSON."""

import itertools
import math
import statistics
from typing import Any, Callable, Iterable, Mapping, Optional

from bench.contest.trial import RAM_TOLERANCE, STEPS_PER_DOUBLING, Run
from bench.lib import Report, format_table

# No case may be worse than this, whatever the mean.
WORST_CASE = 1.1
# The best ratio that a run of ours can have if it has overrun its RAM.
LOST = 2

# By case and by set-up. Runs with the same index had the same seed, and were next to each other.
Raw = dict[str, dict[str, list[Run]]]
Measure = Callable[[Run], float]

COUNTS: dict[str, Measure] = {
    "LC swap-ins": lambda run: run["lc_swap_ins"],
    "pool ins": lambda run: run["pool_swap_ins"],
    "reads": lambda run: run["disk_reads"],
    "writes": lambda run: run["disk_writes"],
    "BE MiB": lambda run: run["be_mib"],
    "peak": lambda run: run["peak_of_ram"],
    "settled, s": lambda run: run["settle_seconds"]}


def merge(parts: Iterable[Raw]) -> Raw:
    raw: Raw = {}
    for part in parts:
        for case, setups in part.items():
            for name, runs in setups.items():
                raw.setdefault(case, {}).setdefault(name, []).extend(runs)
    return raw


def read_together(earlier: list[dict[str, Any]]) -> dict[str, Any]:
    """The details of several reports."""
    if len(sizes := {details.get("shrink") for details in earlier}) > 1:
        raise SystemExit("these results differ in --shrink; read those of one size at a time")
    return {"shrink": sizes.pop(), "raw": merge(details["raw"] for details in earlier),
            **merge({"ladders": details["ladders"]} for details in earlier if "ladders" in details)}


def _steps(run: Run) -> list[tuple[int, int]]:
    return sorted((int(step), count) for step, count in run["latencies"].items() if step.isdigit())


def percentile_step(run: Run, share: float) -> int:
    steps, counts = zip(*_steps(run))
    least = share * sum(counts)
    return int(next(step for step, below in zip(steps, itertools.accumulate(counts))
                    if below >= least))


def microseconds(step: int) -> float:
    """Where it ends."""
    return float(2 ** ((step + 1) / STEPS_PER_DOUBLING))


def p99_us(run: Run) -> float:
    return microseconds(percentile_step(run, 0.99))


def deadline_step(raw: Raw) -> int:
    """Twice the p99 without a limit."""
    return STEPS_PER_DOUBLING + statistics.median_low(
        run.get("usual_p99_step") or percentile_step(run, 0.99)
        for setups in raw.values() for run in setups.get("free", []))


def late_percent(raw: Raw, doublings: int = 0) -> Measure:
    deadline = deadline_step(raw) + doublings * STEPS_PER_DOUBLING

    def measure(run: Run) -> float:
        """One request at least, so that ratios exist."""
        timely = sum(count for step, count in _steps(run) if step <= deadline)
        requests = sum(run["latencies"].values())
        return float(100 * max(requests - timely, 1) / requests)

    return measure


def be_seconds(run: Run) -> float:
    """For a billion edges."""
    return float(1000 / max(run["be_medges_per_s"], 0.01))


def has_overrun(run: Run) -> bool:
    return bool(run["peak_of_ram"] > RAM_TOLERANCE)


def timings(raw: Raw) -> dict[str, Measure]:
    return {"late %": late_percent(raw), "p99 us": p99_us,
            "BE Medges": lambda run: run["be_medges_per_s"],
            "daemon CPU %": lambda run: run["daemon_cpu_percent"],
            "LC faults": lambda run: run["lc_faults"],
            "stolen %": lambda run: run.get("stolen_percent", math.nan)}


def print_table(raw: Raw, columns: Mapping[str, Measure]) -> None:
    print("Medians of the runs. Counts are for one second.")
    print(format_table(["case, set-up", *columns], [
        [f"{case}, {name}", *(float(statistics.median(map(of, runs))) for of in columns.values())]
        for case, setups in raw.items() for name, runs in setups.items()]), end="\n\n")


def rank_tunings(raw: Raw, measures: Mapping[str, Measure]) -> list[tuple[str, list[float]]]:
    """Each `tuned:` set-up with its geometric means over all cases. The least product is first."""
    runs: dict[str, list[Run]] = {}
    for case, setups in raw.items():
        for name in setups:
            if name.startswith("tuned:") and case != "unthrottled":
                runs.setdefault(name, []).extend(setups[name])
    means = {name: [statistics.geometric_mean(map(of, own)) for of in measures.values()]
             for name, own in runs.items()}
    return sorted(means.items(), key=lambda item: math.prod(item[1]))


def print_sweep(raw: Raw, measures: Mapping[str, Measure]) -> None:
    if len(ranks := rank_tunings(raw, measures)) > 1:
        print(format_table(["setting, best first", *measures, "product"],
                           [[name, *means, math.prod(means)] for name, means in ranks]), end="\n\n")


def judge(ours: Run, peer: Run, measure: Measure) -> tuple[float, float]:
    """A run that overruns has lost. For a peer that means a tie at best, which cannot flatter."""
    value, theirs = measure(ours), measure(peer)
    if has_overrun(ours):
        return max(value, LOST * theirs), theirs
    return value, max(theirs, value) if has_overrun(peer) else theirs


def add_ratio(report: Report, raw: Raw, key: str, sides: tuple[str, str], measure: Measure,
              unit: str, target: Optional[float] = None) -> None:
    """Less is better. The key's own figure is over all cases with a throttled disk."""
    cases = {case: [judge(*pair, measure) for pair in zip(setups[sides[0]], setups[sides[1]])]
             for case, setups in raw.items() if set(sides) <= setups.keys()}
    counted = [pair for case, pairs in cases.items() if case != "unthrottled" for pair in pairs]
    for name, pairs, most in [(key, counted, target),
                              *((f"{key}:{case}", pairs, target and WORST_CASE)
                                for case, pairs in cases.items() if len(cases) > 1)]:
        if pairs:
            report.add_pairs(name, [ours for ours, _ in pairs], [peer for _, peer in pairs], unit,
                             at_most=most)
