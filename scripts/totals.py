# SPDX-License-Identifier: GPL-2.0-or-later
"""Usage: totals.py RESULTS [FAILED_STEP]...

Prints CI's last line from the reports in RESULTS, and exits with 1 if anything failed. A step
that failed without a failed test to show for it, such as lint or a build, counts as one failure.
"""

import json
import re
import sys
from collections import Counter
from pathlib import Path
from typing import Iterator
from xml.etree import ElementTree

# The files that each step must leave: meson's logs, and pytest's JUnit reports.
REPORTS = {"test": ("asan.json", "tsan.json", "system.xml"), "lab": ("lab.xml",),
           "module": ("module.xml",)}

# A test's name, and "passed", "failed" or "skipped".
Result = tuple[str, str]


def read_junit(path: Path) -> Iterator[Result]:
    for case in ElementTree.parse(path).iter("testcase"):
        tags = {child.tag for child in case}
        outcome = ("failed" if tags & {"failure", "error"} else
                   "skipped" if "skipped" in tags else "passed")
        yield f"{case.get('classname')} {case.get('name')}", outcome


def read_meson(path: Path) -> Iterator[Result]:
    """Each TAP line is a test. So is a program that has none, or that fails without one to show."""
    for program in map(json.loads, path.read_text().splitlines()):
        results = [(name, "failed" if failed else "skipped" if "# SKIP" in name else "passed")
                   for failed, name in re.findall(r"^(not )?ok (.*)", program["stdout"], re.M)]
        yield from results
        overall = {"OK": "passed", "SKIP": "skipped"}.get(program["result"], "failed")
        if not results or (overall == "failed" and "failed" not in dict(results).values()):
            yield program["name"], overall


def count(path: Path) -> Counter[str]:
    """A report that is missing, unreadable or empty is a failure."""
    try:
        results = list((read_junit if path.suffix == ".xml" else read_meson)(path))
    except (OSError, ValueError, ElementTree.ParseError):
        results = []
    results = results or [("there are no results", "failed")]
    for name, outcome in results:
        if outcome == "failed":
            print(f"failed in {path.stem}: {name}")
    return Counter(outcome for _, outcome in results)


def main(results: Path, failed_steps: list[str]) -> int:
    totals: Counter[str] = Counter()
    for step in dict.fromkeys([*REPORTS, *failed_steps]):
        counts: Counter[str] = Counter()
        for name in REPORTS.get(step, ()):
            counts += count(results / name)
        if step in failed_steps:
            print(f"failed step: {step}")
            counts["failed"] = max(counts["failed"], 1)
        totals += counts
    print(f"{totals['passed']} passed, {totals['failed']} failed, {totals['skipped']} skipped")
    return 1 if totals["failed"] else 0


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]), sys.argv[2:]))
