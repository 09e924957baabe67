# SPDX-License-Identifier: GPL-2.0-or-later
"""The reuse policy against clock, mglru and the optimum, on traces of real guests."""

import argparse
import json
import statistics
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, Sequence

from bench.lib import Report, format_table
from bench.policy import live
from bench.policy.guests import REPORTING, TUNING, Load, record_missing
from tests.lib import BUILD
from tests.lib.base import run

POLICIES = ["reuse", "clock", "mglru"]
CAPACITIES = ["50%", "75%", "90%"]
LIVE_LOADS = ["redis-zipfian", "pagerank"]
LIVE_CAPACITY = "75%"
PARTS = ["replay", "variants", "live", "cost", "scale"]
UNLIMITED = ["lc-slowdown=100%", "cpu-budget=100%"]
VARIANTS = {
    "no sampling limit": UNLIMITED,
    "a tenth of the guest's budget": ["lc-slowdown=0.1%"],
    "mglru scans all": ["mglru-scan=all"],
    "mglru scans none": ["mglru-scan=none"],
    "mglru scans at random": ["mglru-scan=random"],
    "mglru with 2^14 generations": ["mglru-generations=16384"],
}


class Case(NamedTuple):
    load: str
    capacity: str
    capacity_bytes: int
    swap_ins: dict[str, int]
    slowdown: dict[str, float]


def replay(loads: Sequence[Load], settings: Sequence[str] = ()) -> list[Case]:
    def cases(load: Load) -> list[Case]:
        result = json.loads(run([
            BUILD / "cli/vmtier", "replay", load.trace, "--json", "--capacity",
            ",".join(CAPACITIES), *(f"--set={setting}" for setting in settings)]).stdout)
        return [Case(load.name, capacity, row["capacity_bytes"],
                     {"optimum": row["optimum_swap_ins"],
                      **{name: row["policies"][name]["swap_ins"] for name in POLICIES}},
                     {name: row["policies"][name]["guest_slowdown"] for name in POLICIES})
                for capacity, row in zip(CAPACITIES, result["capacities"])]

    with ThreadPoolExecutor(2) as pool:
        return [case for found in pool.map(cases, loads) for case in found]


def mean(cases: Sequence[Case], policy: str) -> float:
    """The geometric mean over the non-uniform traces."""
    return statistics.geometric_mean(
        max(case.swap_ins[policy], 1) for case in cases if "uniform" not in case.load)


def versus_better(case: Case) -> float:
    return case.swap_ins["reuse"] / max(min(case.swap_ins["clock"], case.swap_ins["mglru"]), 1)


def report_replay(report: Report, cases: list[Case]) -> None:
    columns = [*POLICIES, "optimum"]
    print(format_table(["trace", "capacity", *columns, "reuse / better"],
                       [[case.load, case.capacity, *(case.swap_ins[name] for name in columns),
                         versus_better(case)] for case in cases]), end="\n\n")
    print(format_table(["trace", "reuse / clock", "reuse / mglru"], [
        [load, *(statistics.geometric_mean(
            max(case.swap_ins["reuse"], 1) / max(case.swap_ins[peer], 1)
            for case in cases if case.load == load) for peer in ("clock", "mglru"))]
        for load in dict.fromkeys(case.load for case in cases)]), end="\n\n")
    for peer, target in (("clock", 0.7), ("mglru", 0.8), ("optimum", None)):
        report.add(f"swap_ins_vs_{peer}", mean(cases, "reuse"), mean(cases, peer), "swap-ins",
                   at_most=target)
    servers = [case for case in cases if case.load.endswith(("zipfian", "hotspot", "latest"))]
    for peer in ("clock", "mglru"):
        report.add(f"key_value_vs_{peer}", mean(servers, "reuse"), mean(servers, peer), "swap-ins")
    worst = max(cases, key=versus_better)
    report.add("worst_vs_better_baseline", worst.swap_ins["reuse"],
               min(worst.swap_ins["clock"], worst.swap_ins["mglru"]), "swap-ins", at_most=1.05)
    report.details["cases"] = [case._asdict() for case in cases]


def report_variants(report: Report, loads: Sequence[Load]) -> None:
    means = {}
    for name, settings in VARIANTS.items():
        cases = replay(loads, settings)
        means[name] = {policy: mean(cases, policy) for policy in POLICIES}
    print(format_table(["variant", *POLICIES],
                       [[name, *row.values()] for name, row in means.items()]), end="\n\n")
    report.details["variants"] = means


def report_live(report: Report, names: Sequence[str]) -> None:
    loads = [load for load in REPORTING if load.name in names]
    record_missing(loads)
    for load in loads:
        (case,) = (case for case in replay([load]) if case.capacity == LIVE_CAPACITY)
        counts = live.swap_ins(load, POLICIES, case.capacity_bytes)
        for peer in ("clock", "mglru"):
            report.add(f"live_{load.name.replace('-', '_')}_vs_{peer}", counts["reuse"],
                       counts[peer], "swap-ins", at_most=1)


def report_cost(report: Report, pairs: int) -> None:
    cost = live.sampling_cost(pairs)

    def of(mode: str, key: str) -> list[float]:
        return [figures[key] for figures in cost[mode]]

    # Stalls are timed one by one, so this does not depend on how fast the machine is in between.
    report.add("lc_running_time_vs_resting", of("sampling", "running_share"),
               of("resting", "running_share"), "s/s", at_least=0.98)
    report.add("lc_throughput_vs_resting", of("sampling", "touches_per_second"),
               of("resting", "touches_per_second"), "pages/s", at_least=0.98)
    report.details["sampling_faults_per_second"] = of("sampling", "faults_per_second")


def report_scale(report: Report) -> None:
    sizes: dict[str, Any] = {
        f"{gib} GiB": json.loads(run([BUILD / "bench/policy/scale", gib]).stdout)
        for gib in (16, 1024)}
    print(format_table(["frames", "pass, s", "pick, ns a frame", "bytes a frame"],
                       [[size, *row.values()] for size, row in sizes.items()]), end="\n\n")
    report.details["scale"] = sizes


def main() -> None:
    parser = argparse.ArgumentParser(prog="./run bench policy", description=__doc__)
    parser.add_argument("--only", action="append", choices=PARTS, help="may be repeated")
    parser.add_argument("--tuning", action="store_true",
                        help="replay the tuning traces, not the reporting ones")
    parser.add_argument("--live", action="append", choices=[load.name for load in REPORTING],
                        help="a load to run live; may be repeated")
    parser.add_argument("--pairs", type=int, default=5, help="of runs, for the cost of sampling")
    options = parser.parse_args()
    parts = options.only or (["replay"] if options.tuning else PARTS)
    loads = TUNING if options.tuning else REPORTING
    report = Report("policy-tuning" if options.tuning else "policy")

    if "replay" in parts or "variants" in parts:
        record_missing(loads)
    if "replay" in parts:
        report_replay(report, replay(loads))
    if "variants" in parts:
        report_variants(report, loads)
    if "scale" in parts:
        report_scale(report)
    if "live" in parts:
        report_live(report, options.live or LIVE_LOADS)
    if "cost" in parts:
        report_cost(report, options.pairs)
    report.finish()


if __name__ == "__main__":
    main()
