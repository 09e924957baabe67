# SPDX-License-Identifier: GPL-2.0-or-later
"""./run demo: the main job, told as it happens."""

import sys
import time

from tests.lib import MIB, Harness
from tests.main_job import BE, LC, OVERCOMMIT, MainJob

BAR_WIDTH = 20
# Seconds between two views where the output is not a terminal, and so cannot be redrawn.
LOG_INTERVAL = 2


def mib(size_bytes: float) -> str:
    return f"{size_bytes / MIB:.0f}"


def bar(sizes: dict[str, int], full_bytes: int) -> str:
    cells = "".join(mark * round(BAR_WIDTH * size / full_bytes) for mark, size in sizes.items())
    return cells[:BAR_WIDTH].ljust(BAR_WIDTH)


class View:
    """A table of where each guest's memory is. On a terminal it is redrawn in place."""

    def __init__(self, job: MainJob) -> None:
        self.job = job
        self.shown: list[str] = []
        self.shown_at = 0.0

    def lines(self) -> list[str]:
        status = self.job.daemon.status()
        lines = [f"{'MiB':<8}{'#resident':>10}{'+pool':>6}{'.disk':>6}{'zeros':>6}  "
                 f"{'':{BAR_WIDTH}}{'swap-ins':>9}{'hot set':>9}"]
        for vm in sorted(status["vms"], key=lambda vm: vm["class"] != "lc"):
            name = vm["name"]
            sizes = {"#": self.job.domains[name].resident_bytes(),
                     "+": vm["compressed_bytes"] - vm["same_filled_bytes"], ".": vm["disk_bytes"]}
            resident, pool, disk = map(mib, sizes.values())
            lines.append(f"{name:<6}{vm['class'].upper()}{resident:>10}{pool:>6}{disk:>6}"
                         f"{mib(vm['same_filled_bytes']):>6}  {bar(sizes, LC.memory_mib * MIB)}"
                         f"{vm['swap_ins_pool'] + vm['swap_ins_disk']:>9}"
                         f"{self.job.hot_share(name):>9.0%}")
        used, budget = status["host"]["used_bytes"], status["host"]["budget_bytes"]
        pool = mib(sum(vm["pool_bytes"] for vm in status["vms"]))
        lines.append(f"in use: {mib(used)} MiB, {used / budget:.0%} of the budget; "
                     f"the pool takes {pool} MiB of that")
        return lines

    def show(self, final: bool = False) -> None:
        if not (final or sys.stdout.isatty()) and time.monotonic() < self.shown_at + LOG_INTERVAL:
            return
        lines = self.lines()
        if lines != self.shown:
            if sys.stdout.isatty() and self.shown:
                print(f"\x1b[{len(self.shown) + 1}F\x1b[J", end="")
            print("", *(f"  {line}" for line in lines), sep="\n", flush=True)
            self.shown, self.shown_at = lines, time.monotonic()

    def finish(self) -> None:
        """Leaves the table as it stands. The next one is drawn below it."""
        self.show(final=True)
        self.shown = []
        print()


def say(text: str) -> None:
    print(text, flush=True)


def demonstrate(harness: Harness) -> None:
    say("Starting a private libvirtd, and vmtierd.")
    job = MainJob(harness, harness.libvirtd())
    view = View(job)

    say(f"Booting two Linux guests under {'KVM' if job.libvirtd.kvm else 'emulation (TCG)'}:")
    for plan, role in ((LC, "latency-critical"), (BE, "best-effort")):
        tag = " ".join(f'{key}="{value}"' for key, value in plan.policy.items())
        say(f"  {plan.name:<6}{plan.memory_mib} MiB, {role}: <vmtier:policy {tag}/>")
    job.boot()

    say(f"Each fills its memory with pages that it can check, and keeps {LC.hot_mib} MiB hot.")
    job.fill()
    view.show()
    view.finish()

    say("The daemon samples their memory, and learns which pages are cold.")
    job.wait_for_samples()
    job.lower_budget()
    say(f"$ vmtier budget {mib(job.budget_bytes)}MiB")
    say(f"They now use {OVERCOMMIT:.0%} of the budget. Cold BE pages go to disk, and cold LC pages")
    say("are compressed into the pool; pages of zeros are kept without taking room.")
    say('"hot set" is the share of the hot pages that are resident.')
    job.watch = view.show
    job.wait_for_budget()
    job.wait_for_calm()
    job.check_placement()
    view.finish()

    say("Both guests now check every byte, which brings each evicted page back.")
    job.watch = lambda: None
    checked = job.verify()
    view.finish()
    for name, pages in checked.items():
        say(f"{name}: {pages:,} pages verified, 0 bad")


def main() -> int:
    with Harness() as harness:
        try:
            demonstrate(harness)
        except KeyboardInterrupt:
            return 130
        except Exception:
            for name, text in harness.logs().items():
                print(f"--- {name}\n{text}", file=sys.stderr)
            raise
    return 0


if __name__ == "__main__":
    sys.exit(main())
