# SPDX-License-Identifier: GPL-2.0-or-later
"""YCSB's mixes A to D, as the files that driver.c reads."""

import functools
import itertools
import json
import random
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Iterator

from bench.store.guests import prose

VALUE_BYTES = 1000
READ = 2**32 - 1
READ_FRESH = READ - 1
ZIPF_EXPONENT = 0.99
SCATTER_PRIME = 2654435761
PART_SECONDS = 3


@dataclass(frozen=True)
class Mix:
    write_share: float
    # Writes add keys, and the newest keys are the most popular.
    latest: bool = False


MIXES = {"A": Mix(0.5), "B": Mix(0.05), "C": Mix(0), "D": Mix(0.05, latest=True)}


def write_values(path: Path) -> int:
    """Posts as JSON, with English text. Returns how many."""
    dice = random.Random(1)
    with path.open("wb") as file:
        for number, body in enumerate(prose(dice, VALUE_BYTES, VALUE_BYTES)):
            post = json.dumps({"id": number, "author": f"user{dice.randrange(50_000)}",
                               "created": 1_700_000_000 + dice.randrange(10**7), "body": body})
            file.write(post[:VALUE_BYTES - 2].rstrip("\\").ljust(VALUE_BYTES - 2).encode() + b'"}')
    return path.stat().st_size // VALUE_BYTES


def _pack(seconds: float, key: int, value: int) -> bytes:
    return struct.pack("=QII", int(seconds * 1e9), key, value)


def fill(keys: int, values: int) -> bytes:
    """Every key once, as fast as the server takes them."""
    dice = random.Random(2)
    return b"".join(_pack(0, key, dice.randrange(values)) for key in range(keys))


@functools.cache
def _weights(keys: int) -> list[float]:
    return list(itertools.accumulate((rank + 1)**-ZIPF_EXPONENT for rank in range(keys)))


def requests(mix: Mix, keys: int, values: int, rate: int, seed: int) -> Iterator[bytes]:
    """Poisson arrivals, in parts that each start at time 0."""
    dice, next_key = random.Random(seed), keys
    while True:
        schedule, seconds = [], 0.0
        for rank in dice.choices(range(keys), cum_weights=_weights(keys), k=rate * PART_SECONDS):
            seconds += dice.expovariate(rate)
            key = next_key - 1 - rank if mix.latest else rank * SCATTER_PRIME % keys
            value = READ if key < keys else READ_FRESH
            if dice.random() < mix.write_share:
                value = dice.randrange(values)
                if mix.latest:
                    key, next_key = next_key, next_key + 1
            schedule.append(_pack(seconds, key, value))
        yield b"".join(schedule)
