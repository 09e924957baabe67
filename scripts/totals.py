# SPDX-License-Identifier: GPL-2.0-or-later
"""Usage: totals.py RESULTS [FAILED_STEP]...

Prints CI's last line from the JUnit files in RESULTS, and exits with 1 if anything failed. A step
that failed without a failed test to show for it, such as lint or a build, counts as one failure.
"""

import sys
from collections import Counter
from pathlib import Path
from xml.etree import ElementTree

# The files that each step must leave.
REPORTS = {"test": ("asan.xml", "tsan.xml", "system.xml"), "lab": ("lab.xml",)}


def outcome(case: ElementTree.Element) -> str:
    tags = {child.tag for child in case}
    if tags & {"failure", "error"}:
        return "failed"
    return "skipped" if "skipped" in tags else "passed"


def count(path: Path) -> Counter[str]:
    """A report that is missing, unreadable or empty is a failure."""
    try:
        cases = list(ElementTree.parse(path).iter("testcase"))
    except (OSError, ElementTree.ParseError):
        cases = []
    if not cases:
        print(f"no results in {path}")
        return Counter(failed=1)
    for case in cases:
        if outcome(case) == "failed":
            print(f"failed in {path.stem}: {case.get('classname')} {case.get('name')}")
    return Counter(map(outcome, cases))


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
