# SPDX-License-Identifier: GPL-2.0-or-later
"""Redis beside PageRank in too little RAM: the kernel engine against zswap and cgroups.

Counts for fixed work, in the lab host on Debian's Linux 6.12 and QEMU.
"""

import argparse
import json
import multiprocessing
import os
import tempfile
from pathlib import Path

from bench.colocate.schedule import write_values
from bench.contest import results, rounds
from bench.contest.cases import CASES
from bench.contest.loads import Sizes
from bench.contest.plot import plot
from bench.contest.results import Raw
from bench.contest.setups import Default, Free, Kernel, Tuning
from bench.contest.trial import Run, Trial
from bench.lib import Report
from bench.lib.swap import ZSWAP
from bench.stock.guests import Domains, guest_mib
from tests.lab.host import INSTALLED_MODULES, run_emulated
from tests.lib import BUILD, MIB, PAGE, Harness
from tests.lib import Kernel as Linux
from tests.lib.base import run
from tests.module import interface

VALUES = BUILD / "bench/stock-values"
# They are in the guest's RAM, so they are few.
VALUE_FILE_BYTES = 4_000_000


class Emulated(Kernel):
    """The lab's CPU is about ten times slower at the daemon's work."""

    config = Kernel.config + (
        "[sampling]\ncpu-budget = 10%\nurgent-cpu-budget = 50%\ntrial-cpu-budget = 50%\n"
        "[kernel]\nscan-cpu-budget = 10%\n")


class Refunded(Emulated):
    """Gets back what the daemon takes, and what it leaves unused beyond the 1% of `tuned`."""

    extra_bytes = 8 * MIB


SETUPS: dict[str, rounds.Make] = {"kernel": Emulated, "tuned": rounds.tuned(Tuning(45, 20, 3)),
                                  "default": Default, "again": Emulated, "free": Free,
                                  "refunded": Refunded}


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="./run bench stock", description=__doc__)
    add = parser.add_argument
    # A count does not depend on the disk's speed.
    cases = [name for name, case in CASES.items() if case.throttled]
    add("--case", nargs="+", choices=cases, default=cases, help="default: all")
    # The slowest first: it takes as long as the other two.
    rounds.add_options(parser, SETUPS, ["default", "kernel", "tuned"], runs=1)
    add("--shrink", type=int, choices=range(1, 7), default=4,
        help="halve the data of `compare` this many times (default: 4)")
    add("--read", type=rounds.read_details, nargs="+", metavar="FILE",
        help="run nothing, and report on earlier results of one size, taken together")
    add("--into", type=Path, help=argparse.SUPPRESS)
    return parser.parse_args()


def prepare_lab_host() -> None:
    for module in Linux.get("6.12").module_files(INSTALLED_MODULES):
        if not Path("/sys/module", module.name.partition(".")[0]).exists():
            run(["insmod", module])
    (ZSWAP / "compressor").write_text("zstd")
    Path("/sys/kernel/mm/lru_gen/enabled").write_text("y")
    interface.load()


def measure_here(options: argparse.Namespace) -> Raw:
    def play(make: rounds.Make, seed: int) -> dict[str, Run]:
        with Harness() as harness:
            libvirtd = harness.libvirtd()
            setup = make(harness, (guest_mib(sizes.lc_bytes) + guest_mib(sizes.be_bytes)) * MIB)
            setup.start(libvirtd)
            trial = Trial(setup, Domains(setup, libvirtd, sizes, VALUES, seed))
            return {name: trial.measure(case) for name, case in CASES.items()
                    if name in options.case}

    sizes = Sizes(options.shrink)
    raw: Raw = {}
    prepare_lab_host()
    rounds.take_rounds(options, play, raw)
    return raw


def lab_mib(shrink: int) -> int:
    """No more than the guests need to start, since zswap's cap is in whole percent of it."""
    return 1024 + (4096 >> shrink)


def count_lab_hosts(shrink: int) -> int:
    """Each takes a CPU. Together they get half of the RAM at most."""
    fitting = os.sysconf("SC_PHYS_PAGES") * PAGE // (2 * lab_mib(shrink) * MIB)
    return max(min(len(os.sched_getaffinity(0)), fitting), 1)


def measure_in_lab(cases: list[str], shrink: int, name: str, seed: int) -> Raw:
    with tempfile.NamedTemporaryFile(dir=VALUES.parent) as result:
        if run_emulated(["/usr/bin/python3", "-m", "bench.stock.run", "--case", *cases,
                         "--shrink", str(shrink), "--setup", name, "--seed", str(seed),
                         "--into", result.name], "6.12", memory_mib=lab_mib(shrink)):
            raise RuntimeError(f"the run of {name} with seed {seed} has failed; see above")
        raw: Raw = json.loads(Path(result.name).read_text())
        return raw


def measure(options: argparse.Namespace) -> Raw:
    """Each run has a lab host to itself."""
    turns = [(options.case, options.shrink, name, options.seed + turn)
             for turn in range(options.runs) for name, _ in options.setup]
    write_values(VALUES)
    os.truncate(VALUES, VALUE_FILE_BYTES)
    # The harness lets SIGTERM end the lab hosts too.
    with Harness(), multiprocessing.Pool(count_lab_hosts(options.shrink)) as hosts:
        parts = hosts.starmap(measure_in_lab, turns, chunksize=1)
        hosts.close()
        hosts.join()
    return results.merge(parts)


def main() -> None:
    options = parse_options()
    if options.into:
        options.into.write_text(json.dumps(measure_here(options)))
        return
    report = Report("stock")
    report.details = (results.read_together(options.read) if options.read
                      else {"shrink": options.shrink, "raw": measure(options)})
    raw = report.details["raw"]
    # One at least, so that ratios exist.
    measures: dict[str, results.Measure] = {"LC swap-ins": lambda run: max(run["lc_swap_ins"], 1),
                                            "pages read": lambda run: max(run["disk_reads"], 1)}
    results.print_table(raw, results.COUNTS)
    results.print_sweep(raw, measures)
    for key, peer, what, target in (("lc_swap_ins_vs_tuned", "tuned", "LC swap-ins", 0.7),
                                    ("disk_reads_vs_tuned", "tuned", "pages read", 0.7),
                                    ("lc_swap_ins_vs_default", "default", "LC swap-ins", 0.3),
                                    ("lc_swap_ins_vs_itself", "again", "LC swap-ins", None),
                                    ("disk_reads_vs_itself", "again", "pages read", None)):
        results.add_ratio(report, raw, key, ("kernel", peer), measures[what], "a second", target)
    for key, what in ("lc_swap_ins", "LC swap-ins"), ("disk_reads", "pages read"):
        results.add_ratio(report, raw, f"refunded_{key}_vs_tuned", ("refunded", "tuned"),
                          measures[what], "a second")
    plot(raw, measures, "Redis beside PageRank, KVM guests in the lab",
         report.finish().with_suffix(".svg"))


if __name__ == "__main__":
    main()
