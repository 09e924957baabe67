# SPDX-License-Identifier: GPL-2.0-or-later
"""The pool, the tiers and prefetch, on the memory of real guests."""

import argparse
import itertools
from pathlib import Path

from bench.lib import Report
from bench.store import direct, live
from bench.store.guests import GUESTS, memory_of
from tests.lib import Harness
from tests.lib.base import MIB, PAGE

PARTS = ["density", "admission", "replacement", "prefetch", "zstd", "cost"]
SAMPLE_MIB = 128


def pages_of(memory: Path) -> list[bytes]:
    """Without the same-filled ones."""
    with memory.open("rb") as file:
        return [page for page in iter(lambda: file.read(PAGE), b"") if page[4:] != page[:-4]]


def write_sample(path: Path, pages: list[bytes]) -> Path:
    """Evenly spread over the pages."""
    count = SAMPLE_MIB * MIB // PAGE
    assert len(pages) >= count
    path.write_bytes(b"".join(pages[i * len(pages) // count] for i in range(count)))
    return path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=5, help="of each figure that is a time")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    arguments = parser.parse_args()
    parts, runs = arguments.only, arguments.runs
    memories = {name: memory_of(name) for name in GUESTS}
    pages = {name: pages_of(memory) for name, memory in memories.items()}
    report = Report("store")

    with Harness() as harness:
        mixed = write_sample(harness.directory / "mixed", list(itertools.chain(*pages.values())))
        text = write_sample(harness.directory / "text", pages["redis"] + pages["sql"])
        if "density" in parts:
            direct.density(harness, report, memories)
        if "admission" in parts:
            media = harness.directory / "media"
            media.write_bytes(b"".join(pages["media"]))
            direct.admission(harness, report, media, mixed, runs)
        if "replacement" in parts:
            direct.replacement(harness, report, mixed)
        if "prefetch" in parts:
            live.prefetch(harness, report, mixed, runs)
        if "zstd" in parts:
            live.zstd_faults(harness, report, text, runs)
        if "cost" in parts:
            live.cost(harness, report, mixed)
    report.finish()


if __name__ == "__main__":
    main()
