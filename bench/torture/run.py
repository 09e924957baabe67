# SPDX-License-Identifier: GPL-2.0-or-later
"""Mixes daemon kills, guest life cycle and failing disks at random, and verifies every page."""

import argparse
import random
import statistics
import time

from bench.lib import Report, format_table
from tests.lib import Harness
from tests.lib.torture import Tally, Torture

PROGRESS_SECONDS = 20


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=random.randrange(1 << 30))
    parser.add_argument("--seconds", type=float, help="run for this long, whatever the counts")
    parser.add_argument("--kills", type=int, default=1000)
    parser.add_argument("--swap-ins", type=int, default=10_000_000)
    return parser.parse_args()


def main() -> None:
    options = parse_arguments()
    started = reported = time.monotonic()

    def is_enough(tally: Tally) -> bool:
        nonlocal reported
        now = time.monotonic()
        if now > reported + PROGRESS_SECONDS:
            reported = now
            print(f"{now - started:5.0f} s: {tally.kills:,} kills, "
                  f"{tally.verified_swap_ins:,} verified swap-ins", flush=True)
        if options.seconds is not None:
            return bool(now > started + options.seconds and tally.recovery_seconds)
        return bool(tally.kills >= options.kills and tally.verified_swap_ins >= options.swap_ins)

    print(f"seed {options.seed}", flush=True)
    with Harness() as harness:
        try:
            tally = Torture(harness, options.seed).run(is_enough)
        except Exception:
            for name, log in harness.logs().items():
                print(f"--- {name}\n{log}")
            raise

    print(format_table(["event", "times"], sorted(tally.events.items())), end="\n\n")
    print("No page was bad, no VM hung and the budget held: any of those ends the run.\n")
    report = Report("torture")
    report.add("daemon_kills", tally.kills, options.kills, "kills")
    report.add("verified_swap_ins", tally.verified_swap_ins, options.swap_ins, "swap-ins")
    report.add("recovery_median", statistics.median(tally.recovery_seconds), 1, "s", at_most=1)
    report.add("recovery_worst", max(tally.recovery_seconds), 1, "s", at_most=1)
    report.details = {"seed": options.seed, "seconds": time.monotonic() - started,
                      "guest_swap_ins": tally.guest_swap_ins, "events": tally.events,
                      "crash_points": tally.crash_points}
    report.finish()


if __name__ == "__main__":
    main()
