# SPDX-License-Identifier: GPL-2.0-or-later
"""Times a balloon that inflates in a guest under the pager, and in one that is not managed."""

import argparse
import time

from bench.lib import Report
from tests.lib import Guest, Harness
from tests.lib.balloon import balloon_guest, resize, use_and_free

RAM_MIB = 640
BALLOON_MIB = 384
HOT_MIB = 32


def inflate_seconds(guest: Guest, busy: bool) -> float:
    guest.resume()
    use_and_free(guest, BALLOON_MIB + 64)
    if busy:
        guest.workload.hot(HOT_MIB, write=True, pause_ms=0)
    started = time.monotonic()
    resize(guest, RAM_MIB - BALLOON_MIB)
    seconds = time.monotonic() - started
    if busy:
        guest.workload.stop_hot()
    resize(guest, RAM_MIB)
    guest.workload.verify()
    guest.pause()
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=5)
    options = parser.parse_args()
    report = Report("balloon")
    with Harness() as harness:
        daemon = harness.daemon()
        guests = [balloon_guest(harness, "managed", daemon, RAM_MIB),
                  balloon_guest(harness, "plain", None, RAM_MIB)]
        daemon.wait_managed("managed")
        for guest in guests:
            guest.workload.fill(HOT_MIB)
        for key, busy, target in ("inflate_idle", False, 1.5), ("inflate_busy", True, None):
            ours, plain = zip(*([inflate_seconds(guest, busy) for guest in guests]
                                for _ in range(options.runs)))
            report.add(key, ours, plain, "s", at_most=target)
    report.finish()


if __name__ == "__main__":
    main()
