# SPDX-License-Identifier: GPL-2.0-or-later
"""Redis beside PageRank in too little RAM: the kernel engine against zswap and cgroups.

Counts for fixed work, in the lab host on Debian's Linux 6.12 and QEMU.
"""

import argparse
import os
import sys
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
from tests.lib import BUILD, MIB, Harness
from tests.lib import Kernel as Linux
from tests.lib.base import run
from tests.module import interface

VALUES = BUILD / "bench/stock-values"
# They are in the guest's RAM, so they are few.
VALUE_FILE_BYTES = 4_000_000


class Emulated(Kernel):
    """The lab's CPU is about ten times slower: so are its guests' faults, and the daemon's work."""

    config = ("[sampling]\ncpu-budget = 10%\nurgent-cpu-budget = 50%\ntrial-cpu-budget = 50%\n"
              "[kernel]\nscan-cpu-budget = 10%\n[policy]\nthrashing-rate = 0.2%\n")


SETUPS: dict[str, rounds.Make] = {"kernel": Emulated, "tuned": rounds.tuned(Tuning(55, 20, 3)),
                                  "default": Default, "again": Emulated, "free": Free}


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="./run bench stock", description=__doc__)
    add = parser.add_argument
    # A count does not depend on the disk's speed.
    cases = [name for name, case in CASES.items() if case.throttled]
    add("--case", nargs="+", choices=cases, default=cases, help="default: all")
    rounds.add_options(parser, SETUPS, ["kernel", "tuned", "default"], runs=1)
    add("--shrink", type=int, choices=range(1, 7), default=3,
        help="halve the data of `compare` this many times (default: 3)")
    add("--read", type=rounds.read_details, metavar="FILE",
        help="run nothing, and report on an earlier result")
    return parser.parse_args()


def prepare_lab_host() -> None:
    for module in Linux.get("6.12").module_files(INSTALLED_MODULES):
        if not Path("/sys/module", module.name.partition(".")[0]).exists():
            run(["insmod", module])
    (ZSWAP / "compressor").write_text("zstd")
    Path("/sys/kernel/mm/lru_gen/enabled").write_text("y")
    interface.load()


def measure(options: argparse.Namespace) -> Raw:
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


def main() -> None:
    options = parse_options()
    report = Report("stock")
    if not options.read and os.environ.get("VMTIER_LAB") != "emulated":
        write_values(VALUES)
        os.truncate(VALUES, VALUE_FILE_BYTES)
        sys.exit(run_emulated(["/usr/bin/python3", "-m", "bench.stock.run", *sys.argv[1:]], "6.12"))
    report.details = options.read or {"shrink": options.shrink, "raw": measure(options)}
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
    plot(raw, measures, "Redis beside PageRank, KVM guests in the lab",
         report.finish().with_suffix(".svg"))


if __name__ == "__main__":
    main()
