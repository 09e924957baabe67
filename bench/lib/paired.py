# SPDX-License-Identifier: GPL-2.0-or-later
"""Ratios on a noisy machine: two sides take turns, and each pair of turns gives one ratio."""

import random
import statistics
from typing import Callable, Sequence, TypeVar

RESAMPLES = 2000

T = TypeVar("T")


def take_turns(ours: Callable[[], T], peer: Callable[[], T], pairs: int) -> tuple[list[T], list[T]]:
    """In the order ABBA, which cancels a steady drift."""
    results: tuple[list[T], list[T]] = ([], [])
    for pair in range(pairs):
        for side in (1, 0) if pair % 2 else (0, 1):
            results[side].append((ours, peer)[side]())
    return results


def interval(ours: Sequence[float], peer: Sequence[float]) -> tuple[float, float]:
    """Of the geometric mean of the ratios: 95%, by a seeded bootstrap over the pairs."""
    ratios = [a / b for a, b in zip(ours, peer, strict=True)]
    generator = random.Random(1)
    means = sorted(statistics.geometric_mean(generator.choices(ratios, k=len(ratios)))
                   for _ in range(RESAMPLES))
    return means[RESAMPLES // 40], means[-1 - RESAMPLES // 40]
