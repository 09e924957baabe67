# SPDX-License-Identifier: GPL-2.0-or-later
"""An LC server beside a BE batch job in too little RAM: vmtier against the host kernel's swap."""

import argparse
import itertools
import os
import sys

from bench.colocate import schedule
from bench.colocate.guests import SERVERS, Cpus, Pair
from bench.colocate.results import publish
from bench.colocate.setups import SETUPS, Pager
from bench.colocate.trial import GuestEnded, Load, Result, footprint, run_trial
from bench.lib import Report
from tests.lib import MIB, Harness

HEADLINE = ("redis", "A", 150)
OVERCOMMITS = (111, 133, 150, 200)
RETRIES = 2


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="./run bench colocate", description=__doc__)
    add = parser.add_argument
    add("--server", nargs="+", choices=SERVERS, default=[HEADLINE[0]])
    add("--mix", nargs="+", choices=schedule.MIXES, default=[HEADLINE[1]])
    add("--overcommit", nargs="+", type=int, choices=OVERCOMMITS, default=[HEADLINE[2]],
        help="the guests' memory, in percent of the RAM that they get")
    add("--grid", action="store_true", help="every server, mix and overcommit")
    add("--setup", nargs="+", choices=SETUPS,
        default=[name for name in SETUPS if name != "attached"],
        help="default: all but attached, which is the pager with no limit")
    add("--runs", type=int, default=5, help="of each set-up (default: 5)")
    add("--rate", type=int, help="requests a second (default: 600, and 40 for mariadb)")
    add("--settle", type=int, default=30, help="seconds before measuring (default: 30)")
    add("--seconds", type=int, default=17, help="to measure for (default: 17)")
    add("--shrink", type=int, choices=range(4), default=0, help="halve the data this many times")
    add("--counts", action="store_true",
        help="report no latencies, and do with one CPU: for ./run lab --exec")
    options = parser.parse_args()
    if any(value is not None and value < 1
           for value in (options.runs, options.rate, options.settle, options.seconds)):
        parser.error("--runs, --rate, --settle and --seconds must be 1 or more")
    if options.grid:
        options.server, options.mix, options.overcommit = SERVERS, schedule.MIXES, OVERCOMMITS
    return options


def try_trial(name: str, pair: Pair, ram_bytes: int, load: Load) -> Result:
    """Only the kernel's set-ups get another try."""
    for _ in range(0 if issubclass(SETUPS[name], Pager) else RETRIES):
        try:
            return run_trial(SETUPS[name], pair, ram_bytes, load)
        except GuestEnded as error:
            print(f"{name}: {error}; trying again", file=sys.stderr)
    return run_trial(SETUPS[name], pair, ram_bytes, load)


def measure(options: argparse.Namespace, pairs: dict[bool, Pair], mix: str, values: int,
            rate: int, ram_bytes: int) -> dict[str, list[Result]]:
    """Each round gives all set-ups the same requests, and starts with another one."""
    results: dict[str, list[Result]] = {name: [] for name in options.setup}
    for run in range(options.runs):
        requests = schedule.requests(schedule.MIXES[mix], pairs[False].keys, values, rate,
                                     rate * (options.settle + options.seconds), seed=run)
        load = Load(requests, options.settle, rate * options.settle)
        first = run % len(options.setup)
        for name in options.setup[first:] + options.setup[:first]:
            result = try_trial(name, pairs[SETUPS[name].shared_ram], ram_bytes, load)
            print(f"run {run + 1}, {name}: p99 {result.percentile(0.99):.2f} ms, "
                  f"BE {result.be_medges_per_s:.1f}", file=sys.stderr)
            results[name].append(result)
    return results


def run_server(options: argparse.Namespace, server: str, cpus: Cpus, report: Report) -> None:
    rate = options.rate or SERVERS[server].rate
    report.details["rates"][server] = rate
    with Harness() as harness:
        values = harness.directory / "values"
        value_count = schedule.write_values(values)
        libvirtd = harness.libvirtd()
        pairs = {}
        for shared in {False, *(SETUPS[name].shared_ram for name in options.setup)}:
            print(f"loading {server} and the batch job", file=sys.stderr)
            pairs[shared] = Pair(harness, libvirtd, server, values, cpus, shared, options.shrink)
            pairs[shared].load_and_save()
        guest_bytes, qemu_bytes = footprint(pairs[False], schedule.requests(
            schedule.MIXES["A"], pairs[False].keys, value_count, rate, 3 * rate, seed=0))
        report.details["accelerator"] = "kvm" if libvirtd.kvm else "tcg"

        for mix, overcommit in itertools.product(options.mix, options.overcommit):
            ram_bytes = guest_bytes * 100 // overcommit + qemu_bytes
            results = measure(options, pairs, mix, value_count, rate, ram_bytes)
            case = "" if (server, mix, overcommit) == HEADLINE else f"_{server}_{mix}_{overcommit}"
            publish(report, case.lower(), f"{server}, mix {mix}, {overcommit}%", results,
                    ram_bytes / MIB, timed=not options.counts)


def main() -> None:
    options = parse_options()
    usable = sorted(os.sched_getaffinity(0))
    if os.geteuid() != 0 or (len(usable) < 2 and not options.counts):
        raise SystemExit("this benchmark makes cgroups and pins its guests apart: run it as root, "
                         "on two CPUs or more")
    cpus = Cpus(lc=usable[-1], rest=usable[0])
    os.sched_setaffinity(0, {cpus.rest})

    report = Report("colocate-counts" if options.counts else "colocate")
    report.details = {"rates": {}, **{key: vars(options)[key]
                                      for key in ("settle", "seconds", "shrink")}}
    for server in options.server:
        run_server(options, server, cpus, report)
    report.finish()


if __name__ == "__main__":
    main()
