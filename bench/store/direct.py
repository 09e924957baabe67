# SPDX-License-Identifier: GPL-2.0-or-later
"""The figures that come from driving a store directly."""

import json
import re
import tempfile
from pathlib import Path

from bench.lib import Report
from bench.lib.probe import Figures, probe
from bench.lib.report import format_table
from bench.lib.swap import ZSWAP, kernel_swap
from tests.lib import Harness
from tests.lib.base import BUILD, MIB, run

POOL_PARTS: dict[str, list[str]] = {
    "lz4 alone": ["recompress=false", "deduplicate=false"],
    "+ deduplication": ["recompress=false"],
    "+ zstd": ["dictionary=false"],
    "+ dictionary": []}

PLAIN_POOL = ["admission=false", "replacement=oldest"]
# The long run lasts for over a minute of simulated time, so both sides recompress.
CHURNS: dict[str, list[str]] = {
    "": [], "_long": ["warm-up=24"], "_uniform": ["skew=0", "pool=35%"]}
POOL_POLICIES: dict[str, list[str]] = {
    "admit all, replace oldest": PLAIN_POOL,
    "admission alone": ["replacement=oldest"],
    "lottery alone": ["admission=false"],
    "both, not counting returns": ["count-returns=false"],
    "both, write-cost=3": ["write-cost=3"],
    "both, recompress-after=1s": ["recompress-after=1s"],
    "admit all, recompress-after=1s": [*PLAIN_POOL, "recompress-after=1s"],
    "both": []}
PEER_AND_OURS = ["admit all, replace oldest", "both"]


def measure(harness: Harness, command: str, memory: Path, *settings: str) -> Figures:
    with tempfile.TemporaryDirectory(dir=harness.tmpfs) as directory:
        figures: Figures = json.loads(run(
            [BUILD / "bench/store/measure", command, f"memory={memory}", f"directory={directory}",
             f"tier={harness.directory / 'tier'}", *settings], timeout=1800).stdout)
    return figures


def meminfo(key: str) -> int:
    (kib,) = re.findall(rf"^{key}: +(\d+) kB", Path("/proc/meminfo").read_text(), re.MULTILINE)
    return int(kib) * 1024


def zswap_bytes(pages: Path) -> int:
    """The RAM that zswap's pool takes for these pages, without zswap's own entries and index."""
    size = pages.stat().st_size
    mib = -(-size // MIB)
    with pages.open("r+b") as file:
        file.truncate(mib * MIB)  # zeros take no room
    pool, stored = meminfo("Zswap"), meminfo("Zswapped")
    with probe("private", mib, None) as ask:
        ask(f"load {pages}")
        for _ in range(3):
            ask("page-out")
        pool, stored = meminfo("Zswap") - pool, meminfo("Zswapped") - stored
    if stored < size // 4:
        raise SystemExit("zswap has not taken the pages; check its max_pool_percent")
    # A page that it turns down is not saved.
    return pool + max(size - stored, 0)


def density(harness: Harness, report: Report, memories: dict[str, Path]) -> None:
    pooled = harness.directory / "pooled"
    admitted: dict[str, Figures] = {}
    everything: dict[str, Figures] = {}
    parts = {}
    with kernel_swap(harness.directory, 512, zswap=True):
        for name, memory in memories.items():
            for results, force in (admitted, "false"), (everything, "true"):
                figures = measure(harness, "density", memory, f"force={force}", f"output={pooled}")
                results[name] = {**figures, "zswap_bytes": zswap_bytes(pooled)}
    for part, settings in POOL_PARTS.items():
        parts[part] = {name: measure(harness, "density", memory, *settings) if settings
                       else admitted[name] for name, memory in memories.items()}

    def of(results: dict[str, Figures], key: str) -> float:
        return (sum(figures["pooled_bytes"] for figures in results.values())
                / sum(figures[key] for figures in results.values()))

    def row(title: str, results: dict[str, Figures], key: str) -> list[object]:
        return [title, *(of({name: results[name]}, key) for name in memories), of(results, key)]

    print(format_table(["MiB", *memories], [
        [kind, *(admitted[name][f"{kind}_bytes"] / MIB for name in memories)]
        for kind in ("same_filled", "pooled", "turned_down")]), end="\n\n")
    print(format_table(["guest bytes per byte of RAM", *memories, "all"], [
        row("2 per frame", admitted, "two_per_frame_bytes"),
        row("3 per frame", admitted, "three_per_frame_bytes"),
        row("zswap", admitted, "zswap_bytes"),
        *(row(part, results, "cold_bytes") for part, results in parts.items())]), end="\n\n")

    unit = "bytes/byte"
    zswap = of(admitted, "zswap_bytes")
    report.add("pool_density", of(admitted, "cold_bytes"), zswap, unit, at_least=1.3)
    report.add("pool_density_before_recompression", of(admitted, "fresh_bytes"), zswap, unit)
    report.add("pool_density_without_admission", of(everything, "cold_bytes"),
               of(everything, "zswap_bytes"), unit)
    for count in "two", "three":
        report.add(f"pool_density_vs_{count}_per_frame", of(admitted, "fresh_bytes"),
                   of(admitted, f"{count}_per_frame_bytes"), unit)
    report.add("metadata_per_frame",
               max(figures["metadata_per_frame"] for figures in admitted.values()), 11, "bytes",
               at_most=1.0)
    report.details["density"] = {
        "admitted": admitted, "everything": everything, "parts": parts,
        "zswap_compressor": (ZSWAP / "compressor").read_text().strip()}


def admission(harness: Harness, report: Report, media: Path, mixed: Path, runs: int) -> None:
    cases: dict[str, list[str]] = {
        "ours": [], "peer": ["admission=false"], "no estimate": ["estimate=false"]}
    results: dict[str, list[Figures]] = {case: [] for case in [*cases, "admitted alone"]}
    admitted = harness.directory / "admitted"
    measure(harness, "density", media, "recompress=false", f"output={admitted}")
    for _ in range(runs):
        for case, settings in cases.items():
            results[case].append(measure(harness, "density", media, *settings))
        results["admitted alone"].append(
            measure(harness, "density", admitted, "admission=false", "recompress=false"))

    def milliseconds(case: str, *keys: str) -> list[float]:
        return [sum(figures[key] for key in keys) / 1e6 for figures in results[case]]

    report.add("admission_cpu", milliseconds("ours", "evict_ns"), milliseconds("peer", "evict_ns"),
               "ms", at_most=0.4)
    # What admission would cost if it knew for free which pages shrink.
    report.add("admission_cpu_floor", milliseconds("admitted alone", "evict_ns"),
               milliseconds("peer", "evict_ns"), "ms")
    report.add("admission_cpu_without_estimate", milliseconds("no estimate", "evict_ns"),
               milliseconds("peer", "evict_ns"), "ms")
    report.add("admission_cpu_with_recompression", milliseconds("ours", "evict_ns", "settle_ns"),
               milliseconds("peer", "evict_ns", "settle_ns"), "ms")
    estimate = measure(harness, "estimate", mixed)
    report.add("estimate_correlation", estimate["correlation"], 1, "r")
    report.add("estimate_cpu", estimate["estimate_ns"], estimate["lz4_ns"], "ns/page")
    report.details["estimate"] = estimate


def replacement(harness: Harness, report: Report, mixed: Path) -> None:
    """Counts do not depend on the disk, so the tier is in RAM."""
    def churn(*settings: str) -> Figures:
        return measure(harness, "churn", mixed, f"tier={harness.tmpfs / 'tier'}", *settings)

    keys = ["fault_reads", "reads", "writes"]
    results = {case: {policy: churn(*settings, *POOL_POLICIES[policy])
                      for policy in (PEER_AND_OURS if case else POOL_POLICIES)}
               for case, settings in CHURNS.items()}
    for case, policies in results.items():
        print(format_table([f"pages per 1,000 touches, {case[1:] or 'zipfian'}", *keys], [
            [policy, *(1000 * figures[key] / figures["touches"] for key in keys)]
            for policy, figures in policies.items()]), end="\n\n")
        peer, ours = (policies[policy] for policy in PEER_AND_OURS)
        # These include the reads that compare a copy, and so spare a write.
        report.add(f"disk_reads{case}", ours["reads"], peer["reads"], "pages",
                   at_most=None if case else 0.6)
        report.add(f"disk_fault_reads{case}", ours["fault_reads"], peer["fault_reads"], "pages")
        report.add(f"disk_writes{case}", ours["writes"], peer["writes"], "pages")
    peer = results[""][PEER_AND_OURS[0]]
    report.add("disk_fault_reads_knowing_the_odds", peer["ideal_fault_reads"], peer["fault_reads"],
               "pages")
    report.details["replacement"] = results
