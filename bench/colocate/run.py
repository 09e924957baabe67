# SPDX-License-Identifier: GPL-2.0-or-later
"""An LC server beside a BE batch job in too little RAM: both engines against the kernel's swap.

Real guests, timed from outside: the comparison for a host on which KVM works.
"""

import argparse
import dataclasses
import itertools
import os
import sys

from bench.colocate import schedule
from bench.colocate.guests import GUEST_MIB, SERVERS, Cpus, Pair
from bench.colocate.load import Footprint, Load, footprint, lc_disk_share
from bench.contest import results, rounds
from bench.contest.cases import Case, Phase
from bench.contest.plot import plot
from bench.contest.results import Raw
from bench.contest.setups import Attached, Default, Free, Kernel, Pager, Swap, Tuning
from bench.contest.trial import Run, Trial
from bench.lib import Report
from bench.lib.report import OUTPUT
from tests.lib import MIB, PAGE, Harness
from tests.lib.kvm import kvm_works

HEADLINE = ("redis", "A", 150)
OVERCOMMITS = (111, 133, 150, 200)
REQUESTS = 100_000
# The batch job counts its edges in 32 bits.
MOST_GROWTH = 6
KVM_SPEED_UP = 10
SETUPS: dict[str, rounds.Make] = {
    "free": Free, "swap": Swap, "default": Default, "tuned": rounds.tuned(Tuning(47, 20, 3)),
    "pager": Pager, "kernel": Kernel, "attached": Attached, "again": Pager}


def growth_for_host() -> int:
    """Each guest gets an eighth of the RAM, or less. Emulated ones could not fill that."""
    eighth = os.sysconf("SC_PHYS_PAGES") * PAGE // 8 // (GUEST_MIB * MIB)
    return min(max(eighth.bit_length() - 1, 0), MOST_GROWTH) if kvm_works() else 0


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="./run bench colocate", description=__doc__)
    add = parser.add_argument
    add("--server", nargs="+", choices=SERVERS, default=[HEADLINE[0]])
    add("--mix", nargs="+", choices=schedule.MIXES, default=[HEADLINE[1]])
    add("--overcommit", nargs="+", type=int, choices=OVERCOMMITS, default=[HEADLINE[2]],
        help="the guests' memory, in percent of the RAM that they get")
    add("--grid", action="store_true", help="every server, mix and overcommit")
    rounds.add_options(parser, SETUPS, ["free", "swap", "default", "tuned", "pager", "kernel"], 4)
    add("--unthrottled", action="store_true", help="do not hold the disk to a SATA SSD's rate")
    add("--rate", type=int,
        help="requests a second (default: 6,000, and 400 for mariadb; a tenth of that without KVM)")
    add("--settle", type=int, default=10,
        help="seconds before it looks for level counters (default: 10)")
    add("--seconds", type=int, help="to measure for (default: those of 100,000 requests)")
    add("--grow", type=int, choices=range(MOST_GROWTH + 1),
        help="double the guests of 256 MiB this many times (default: to an eighth of the host's "
             "RAM each, with KVM)")
    add("--shrink", type=int, choices=range(4), default=0, help="halve the data this many times")
    add("--counts", action="store_true",
        help="report no latencies, and do with one CPU: for ./run lab --exec")
    options = parser.parse_args()
    if any(value is not None and value < 1
           for value in (options.rate, options.settle, options.seconds)):
        parser.error("--rate, --settle and --seconds must be 1 or more")
    if options.grid:
        options.server, options.mix, options.overcommit = SERVERS, schedule.MIXES, OVERCOMMITS
    if options.grow is None:
        options.grow = 0 if options.counts else growth_for_host()
    return options


def publish(report: Report, title: str, suffix: str, raw: Raw, timed: bool) -> None:
    """The suffix is empty for the headline, and otherwise ends the names of keys and files."""
    runs = raw[title]
    has_deadline = timed and "free" in runs
    ratios: list[tuple[str, str, results.Measure, str]] = [
        ("disk_swap_ins_vs_swap", "swap", lambda run: max(run["disk_reads"], 1), "reads/s")]
    if timed:
        ratios += [(f"lc_p99_vs_{peer}", peer, lambda run: results.p99_us(run) / 1000, "p99 ms")
                   for peer in ("swap", "tuned")]
        ratios.append(("be_time_vs_tuned", "tuned", results.be_seconds, "s/Gedge"))
    if has_deadline:
        ratios += [(f"lc_late_vs_{name}", peer, results.late_percent(raw), "%") for name, peer in
                   (("tuned", "tuned"), ("default", "default"), ("itself", "again"))]
        plot(raw, {"late requests, %": results.late_percent(raw),
                   "BE seconds for 10⁹ edges": results.be_seconds},
             report.details["accelerator"].upper(), OUTPUT / f"colocate{suffix}.svg")
    results.print_table(raw, {**(results.timings(raw) if has_deadline else {}), **results.COUNTS})
    for engine, prefix in ("pager", ""), ("kernel", "kernel_"):
        for key, peer, measure, unit in ratios:
            results.add_ratio(report, raw, prefix + key + suffix, (engine, peer), measure, unit)
        # Neither is a contest: `free` has no RAM to overrun, and in the second more is better.
        for key, peer, measure, unit in (
                ("lc_p99_vs_free", "free", lambda run: results.p99_us(run) / 1000, "p99 ms"),
                ("be_throughput_vs_tuned", "tuned", lambda run: run["be_medges_per_s"],
                 "Medges/s")):
            if timed and {engine, peer} <= runs.keys():
                report.add(prefix + key + suffix, [*map(measure, runs[engine])],
                           [*map(measure, runs[peer])], unit)
    # Without cgroup v2, the kernel engine only estimates which VM's pages are on disk.
    if "pager" in runs:
        report.add(f"lc_share_of_disk_writes{suffix}",
                   [run["lc_disk_share"] for run in runs["pager"]], 1, "of all")
    report.details["raw"].update(raw)


@dataclasses.dataclass(frozen=True)
class Stage:
    """One server's saved guests, with shared RAM and without."""

    options: argparse.Namespace
    pairs: dict[bool, Pair]
    value_count: int
    rate: int
    sizes: Footprint

    def contest(self, title: str, mix: str, overcommit: int) -> Raw:
        def play(make: rounds.Make, seed: int) -> dict[str, Run]:
            with Harness() as harness:
                setup = make(harness, 2 * self.pairs[False].mib * MIB)
                pair = self.pairs[setup.shared_ram]
                setup.start(pair.lc.libvirtd)
                load = Load(setup, pair, self.sizes, schedule.requests(
                    schedule.MIXES[mix], pair.keys, self.value_count, self.rate, seed))
                run = Trial(setup, load, self.options.settle).measure(case)
                return {title: {**run, "lc_disk_share": lc_disk_share(setup)}}

        case = Case(100 / overcommit, 100 / overcommit,
                    (Phase(self.options.seconds or REQUESTS / self.rate),),
                    throttled=not self.options.unthrottled)
        raw: Raw = {}
        rounds.take_rounds(self.options, play, raw)
        return raw


def run_server(options: argparse.Namespace, server: str, cpus: Cpus, report: Report) -> None:
    with Harness() as harness:
        values = harness.directory / "values"
        value_count = schedule.write_values(values)
        libvirtd = harness.libvirtd()
        rate = options.rate or SERVERS[server].rate * (KVM_SPEED_UP if libvirtd.kvm else 1)
        report.details["rates"][server] = rate
        report.details["accelerator"] = "kvm" if libvirtd.kvm else "tcg"
        pairs = {}
        names = [name for name, _ in options.setup]
        for shared in {False, *(name in ("pager", "attached", "again") for name in names)}:
            print(f"loading {server} and the batch job", file=sys.stderr)
            pairs[shared] = Pair(harness, libvirtd, server, values, cpus, shared, options.grow,
                                 options.shrink)
            pairs[shared].load_and_save()
        stage = Stage(options, pairs, value_count, rate, footprint(pairs[False], next(
            schedule.requests(schedule.MIXES["A"], pairs[False].keys, value_count, rate, seed=0))))
        for mix, overcommit in itertools.product(options.mix, options.overcommit):
            title, is_headline = f"{server}, mix {mix}, {overcommit}%", (
                server, mix, overcommit) == HEADLINE
            publish(report, title, "" if is_headline else f"_{server}_{mix}_{overcommit}".lower(),
                    stage.contest(title, mix, overcommit), timed=not options.counts)


def main() -> None:
    options = parse_options()
    usable = sorted(os.sched_getaffinity(0))
    if os.geteuid() != 0 or (len(usable) < 2 and not options.counts):
        raise SystemExit("this benchmark makes cgroups and pins its guests apart: run it as root, "
                         "on two CPUs or more")
    cpus = Cpus(lc=usable[-1], rest=usable[0])
    os.sched_setaffinity(0, usable[:-1] or usable)

    report = Report("colocate-counts" if options.counts else "colocate")
    report.details = {"rates": {}, "raw": {}, **{key: vars(options)[key] for key in (
        "settle", "seconds", "grow", "shrink")}}
    for server in options.server:
        run_server(options, server, cpus, report)
    report.finish()


if __name__ == "__main__":
    main()
