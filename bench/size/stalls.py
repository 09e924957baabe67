# SPDX-License-Identifier: GPL-2.0-or-later
"""Why a thread was off its CPU for long, from the scheduler's trace. It needs root and perf."""

import contextlib
import re
import signal
import subprocess
from collections import defaultdict
from pathlib import Path
from typing import Iterator, Optional

from tests.lib.base import run

# Requests queue behind a pause, so one of half the time can make a stall of 1 ms.
LONG_MS = 0.5
SWITCH = re.compile(r"([\d.]+): +prev_comm=(.*) prev_pid=\d+ .*prev_state=(\S+) "
                    r"==> next_comm=(.*) next_pid")
SCHEDULER = re.compile("sched|^rwsem|^down_|^io_|^__mutex|^folio_wait")

Pauses = dict[str, list[float]]


def find_pauses(script: str, thread: str) -> Pauses:
    """In milliseconds, by cause: where it slept, or which thread ran longest in its place."""
    pauses: Pauses = defaultdict(list)
    left: Optional[float] = None
    last, slept_in = 0.0, ""
    others: dict[str, float] = defaultdict(float)
    for event in script.split("\n\n"):
        if not (match := SWITCH.search(event)):
            continue
        now, previous, state, following = float(match[1]) * 1000, *match.groups()[1:]
        others[previous] += now - last
        last = now
        if previous == thread:
            callers = [name for name in event.split("\n", 1)[-1].split()[1::2]
                       if not SCHEDULER.search(name)]
            left, slept_in = now, "" if state.startswith("R") else " < ".join(callers[:2])
            others.clear()
        elif following == thread and left is not None and now - left >= LONG_MS:
            longest = re.sub(r"/\S+", "", max(others, key=others.__getitem__))
            pauses[f"slept in {slept_in}" if slept_in else f"preempted by {longest}"].append(
                now - left)
    return pauses


@contextlib.contextmanager
def tracing(folder: Path, cpu: int, thread: str) -> Iterator[Pauses]:
    """The pauses are filled in at the end."""
    pauses: Pauses = {}
    data = folder / "sched.data"
    with subprocess.Popen(["perf", "record", "-q", "-g", "-e", "sched:sched_switch",
                           "-C", str(cpu), "-o", data]) as perf:
        try:
            yield pauses
        finally:
            perf.send_signal(signal.SIGINT)
    pauses.update(find_pauses(run(["perf", "script", "-F", "time,trace,ip,sym", "-i", data],
                                  timeout=600).stdout, thread))


def describe(pauses: Pauses) -> str:
    return "\n".join(f"{len(times):5} pauses, {sum(times):6.1f} ms, longest {max(times):4.1f}: "
                     f"{cause}"
                     for cause, times in sorted(pauses.items(), key=lambda item: -sum(item[1])))
