# SPDX-License-Identifier: GPL-2.0-or-later
"""Lets the set-ups take turns, and has the options for that."""

import argparse
import functools
import json
import sys
from pathlib import Path
from typing import Callable, Mapping

from bench.contest.results import Raw
from bench.contest.setups import Free, GuestEnded, Tuned, Tuning
from bench.contest.trial import Run
from tests.lib import Harness

RETRIES = 2

Make = Callable[[Harness, int], Free]
# Given a set-up and a seed, it starts the guests and returns a run for each case.
Play = Callable[[Make, int], dict[str, Run]]


def tuned(tuning: Tuning) -> Make:
    return functools.partial(Tuned, tuning=tuning)


def add_options(parser: argparse.ArgumentParser, setups: Mapping[str, Make], chosen: list[str],
                runs: int) -> None:
    def parse_setup(text: str) -> tuple[str, Make]:
        if text in setups:
            return text, setups[text]
        words = text.removeprefix("tuned:").split(",")
        numbers, flags = [int(word) for word in words[:3] if word.isdecimal()], set(words[3:])
        if (not text.startswith("tuned:") or len(numbers) < 3 or flags - {"huge", "be-zswap"}
                or not (0 < numbers[0] < 100 and numbers[1] <= 100 and numbers[2] <= 8)):
            raise argparse.ArgumentTypeError(
                f"{text!r} is not one of {', '.join(setups)}, nor like tuned:47,20,3,huge,be-zswap")
        return text, tuned(Tuning(numbers[0], numbers[1], numbers[2], "huge" in flags,
                                  "be-zswap" in flags))

    def parse_count(text: str) -> int:
        if not text.isdecimal() or int(text) < 1:
            raise argparse.ArgumentTypeError(f"{text!r} is not a number of 1 or more")
        return int(text)

    add = parser.add_argument
    add("--setup", nargs="+", type=parse_setup, default=[*map(parse_setup, chosen)],
        help=f"{', '.join(setups)}; or tuned:LC,POOL,CLUSTER[,huge][,be-zswap], with percentages "
             f"of the RAM and vm.page-cluster (default: {' '.join(chosen)})")
    add("--runs", type=parse_count, default=runs, help=f"of each set-up (default: {runs})")
    add("--seed", type=parse_count, default=1, help="of the first run (default: 1)")


def read_details(path: str) -> dict[str, object]:
    """For argparse: what an earlier run has written."""
    try:
        details: dict[str, object] = json.loads(Path(path).read_text())["details"]
        if not isinstance(details["raw"], dict):
            raise TypeError("no runs")
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise argparse.ArgumentTypeError(
            f"{path} is not the JSON file of a run of this benchmark: {error!r}") from None
    return details


def _try(play: Play, name: str, make: Make, seed: int) -> dict[str, Run]:
    """Only the kernel's set-ups get another try."""
    for _ in range(RETRIES if name.startswith(("swap", "default", "tuned")) else 0):
        try:
            return play(make, seed)
        except (GuestEnded, EOFError) as error:
            print(f"{name}: {error}; trying again", file=sys.stderr)
    return play(make, seed)


def take_rounds(options: argparse.Namespace, play: Play, raw: Raw) -> None:
    """In the order ABC CBA, which cancels a steady drift."""
    for run in range(options.runs):
        for name, make in options.setup[::-1 if run % 2 else 1]:
            print(f"run {run + 1} of {name}", file=sys.stderr, flush=True)
            for case, result in _try(play, name, make, options.seed + run).items():
                raw.setdefault(case, {}).setdefault(name, []).append(result)
