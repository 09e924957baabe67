# SPDX-License-Identifier: GPL-2.0-or-later
"""A busy guest takes a DIMM and gives it up, over and over, while it is evicted."""

import argparse
import random
import statistics
import time

from bench.lib import Report
from tests.lib import Harness
from tests.lib.churn import repeating
from tests.lib.torture_guest import TorturedGuest

KILL_SECONDS = 5
PROGRESS_ROUNDS = 20


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=1000)
    options = parser.parse_args()
    seconds: list[float] = []
    with Harness() as harness:
        daemon = harness.daemon("160MiB")
        guest = TorturedGuest(harness, daemon, random.Random(1))
        with repeating(daemon.restart, KILL_SECONDS):
            while len(seconds) < options.rounds:
                started = time.monotonic()
                guest.attempt(guest.hot_plug)
                seconds.append(time.monotonic() - started)
                if len(seconds) % PROGRESS_ROUNDS == 0:
                    print(f"{sum(seconds):5.0f} s: {len(seconds)} rounds", flush=True)
        guest.guest.workload.verify()

    print(f"The guest refused {guest.done['unplug refused']} requests, and was asked again.\n")
    report = Report("unplug")
    report.add("rounds", len(seconds), options.rounds, "rounds")
    report.add("worst_round_vs_median", max(seconds), statistics.median(seconds), "s")
    report.details = dict(guest.done)
    report.finish()


if __name__ == "__main__":
    main()
