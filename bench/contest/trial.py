# SPDX-License-Identifier: GPL-2.0-or-later
"""One run of one case: lower the RAM, wait for level counters, measure."""

import abc
import math
import statistics
import sys
import time
from collections import Counter
from typing import Any, Callable

from bench.contest.cases import ALL_KEYS, Case
from bench.contest.setups import Free
from bench.lib.probe import stolen_seconds
from tests.lib import MIB

TEND_SECONDS, LOWERING_SECONDS, WINDOW_SECONDS, MOST_WINDOWS = 0.1, 3, 4, 45
# Counters are level when a window's differ from the last's by this share, or this much a second.
LEVEL_SHARE, LEVEL_PAGES = 0.15, 100
# And the RAM is divided for good when BE's part has stayed within this share, or two huge pages,
# for so many windows. Where all that swings for ever, the means of so many windows count.
STILL_SHARE, STILL_BYTES, STILL_WINDOWS = 0.015, 4 * MIB, 3
# The limits are kept by polling, so no set-up can hold them exactly.
RAM_TOLERANCE = 1.02
STEPS_PER_DOUBLING = 16
# If this machine is itself a VM, its host may take its CPUs for minutes. Past this share, that
# makes more requests late than any set-up does, so the case is measured again.
MOST_STOLEN_PERCENT, MOST_TRIES = 3, 5

# Plain JSON: the set-up's counters as rates, and what Trial.measure() adds.
Run = dict[str, Any]


def is_level(windows: list[dict[str, float]], span: int) -> bool:
    """Goes by the means of `span` windows."""
    def mean(key: str, age: int) -> float:
        return statistics.fmean(window[key] for window in windows[::-1][age:age + span])

    return (len(windows) >= STILL_WINDOWS + span
            and math.isclose(mean("be_bytes", 0), mean("be_bytes", STILL_WINDOWS),
                             rel_tol=STILL_SHARE, abs_tol=STILL_BYTES)
            and all(math.isclose(mean(key, 0), mean(key, span), rel_tol=LEVEL_SHARE,
                                 abs_tol=LEVEL_PAGES) for key in ("disk_reads", "pool_swap_ins")))


def least_disturbed(attempt: Callable[[], Run], most_tries: int = MOST_TRIES) -> Run:
    """It goes by the stolen time alone, and never by a result."""
    runs = [attempt()]
    while runs[-1]["stolen_percent"] > MOST_STOLEN_PERCENT and len(runs) < most_tries:
        runs.append(attempt())
    return min(runs, key=lambda run: run["stolen_percent"])


class Guests(abc.ABC):
    """An LC server under load, and a BE job."""

    # What they take with no limit; and what their processes take besides.
    lc_bytes: int
    be_bytes: int
    own_bytes = 0

    def clock(self) -> float:
        """Seconds, or the work done in seconds' worth."""
        return time.monotonic()

    @abc.abstractmethod
    def feed(self) -> None:
        """Keeps them at work. It does not wait for them."""

    @abc.abstractmethod
    def take_latencies(self) -> Counter[str]:
        """Since the last call: how many requests took from 2^(step/16) µs to the next step."""

    @abc.abstractmethod
    def edges(self) -> int:
        """That the BE job has done."""

    def counters(self) -> dict[str, float]:
        """Any of their own."""
        return {}

    def choose_keys(self, keys: str) -> None:
        assert keys == ALL_KEYS, "these guests have one order of keys"

    def set_newcomer(self, size_bytes: int) -> None:
        """0 ends it."""
        assert size_bytes == 0, "these guests take no third"


class Trial:
    def __init__(self, setup: Free, guests: Guests, least_settle_seconds: float = 0,
                 warm_up_seconds: float = 0) -> None:
        self.setup = setup
        self.guests = guests
        self.least_settle_seconds = least_settle_seconds
        self._warm_up_seconds = warm_up_seconds

    def _go_on(self, seconds: float) -> int:
        """Returns the peak of the RAM."""
        peak, end = 0, self.guests.clock() + seconds
        while self.guests.clock() < end:
            self.setup.check_guests()
            self.setup.tend()
            self.guests.feed()
            time.sleep(TEND_SECONDS)
            peak = max(peak, self.setup.used_bytes())
        return peak

    def _counters(self) -> dict[str, float]:
        return {**self.setup.counters(), **self.guests.counters(),
                "be_medges_per_s": self.guests.edges() / 1e6,
                "stolen_percent": 100 * stolen_seconds(), "clock": self.guests.clock()}

    def _rates(self, before: dict[str, float]) -> dict[str, float]:
        amounts = {key: now - before[key] for key, now in self._counters().items()}
        seconds = amounts.pop("clock")
        return {key: amount / seconds for key, amount in amounts.items()}

    def _lower(self, ram_bytes: int) -> None:
        setup, start = self.setup, self.guests.clock()
        excess = max(setup.used_bytes() - ram_bytes, 0)
        setup.aim_at(ram_bytes)
        while excess and (left := 1 - (self.guests.clock() - start) / LOWERING_SECONDS) > 0:
            setup.ram_bytes = ram_bytes + int(excess * left)
            self._go_on(TEND_SECONDS)
        setup.ram_bytes = ram_bytes

    def _settle(self) -> None:
        self._go_on(self.least_settle_seconds)
        windows: list[dict[str, float]] = []
        for _ in range(MOST_WINDOWS):
            before = self._counters()
            fits = self._go_on(WINDOW_SECONDS) <= RAM_TOLERANCE * self.setup.final_bytes
            windows.append({**self._rates(before), "be_bytes": self.setup.be.used_bytes()})
            if not self.setup.has_limit or fits and (is_level(windows, 1)
                                                     or is_level(windows, STILL_WINDOWS)):
                return

    def _watch(self, case: Case, start: float) -> Run:
        setup, guests, ram_bytes = self.setup, self.guests, self.setup.final_bytes
        guests.take_latencies()
        before, peak = self._counters(), 0
        for phase in case.phases:
            guests.choose_keys(phase.keys)
            guests.set_newcomer(int(phase.newcomer * ram_bytes))
            peak = max(peak, self._go_on(phase.seconds))
        run = {"latencies": dict(guests.take_latencies()), **self._rates(before),
               "ram_mib": ram_bytes / MIB, "be_mib": setup.be.used_bytes() / MIB,
               "peak_of_ram": peak / ram_bytes, "settle_seconds": before["clock"] - start}
        print(f"  {run['ram_mib']:.0f} MiB: settled in {run['settle_seconds']:.0f} s; "
              f"{run['lc_swap_ins']:.0f} LC swap-ins and {run['disk_reads']:.0f} pages read a "
              f"second; peak {run['peak_of_ram']:.2f}; {run['stolen_percent']:.0f}% stolen",
              file=sys.stderr, flush=True)
        guests.choose_keys(ALL_KEYS)
        guests.set_newcomer(0)
        return run

    def measure(self, case: Case, most_tries: int = MOST_TRIES) -> Run:
        guests, start = self.guests, self.guests.clock()
        self.setup.throttle(case.throttled)
        self._lower(self.setup.extra_bytes + guests.own_bytes +
                    int(case.lc_share * guests.lc_bytes + case.be_share * guests.be_bytes))
        self._go_on(self._warm_up_seconds)
        self._warm_up_seconds = 0

        def attempt() -> Run:
            self._settle()
            return self._watch(case, start)

        return least_disturbed(attempt, most_tries)
