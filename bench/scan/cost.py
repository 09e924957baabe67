# SPDX-License-Identifier: GPL-2.0-or-later
"""What it costs to read one frame's state: from pagemap, and in the lab also from the host module.

The first, taken in and out of the lab, says how much slower the lab is at such work.
"""

import contextlib
import ctypes
import mmap
import os
import statistics
import time
from typing import Callable

from bench.lib.swap import HUGE_PAGES, setting
from tests.lib import PAGE, Harness
from tests.module import interface
from tests.module.loop_vm import FIRST, FRAMES, Vm

RUNS = 51


def frame_ns(call: Callable[[int], object], prepare: Callable[[], object] = lambda: None) -> float:
    """Of a call for FRAMES frames, less that of one for a few."""
    def median_ns(frames: int) -> float:
        times = []
        for _ in range(RUNS):
            prepare()
            start = time.perf_counter_ns()
            call(frames)
            times.append(time.perf_counter_ns() - start)
        return statistics.median(times)

    return (median_ns(FRAMES) - median_ns(512)) / (FRAMES - 512)


def pagemap_ns() -> float:
    with mmap.mmap(-1, FRAMES * PAGE) as memory, open("/proc/self/pagemap", "rb") as pagemap:
        memory.write(bytes(FRAMES * PAGE))
        first = ctypes.addressof(ctypes.c_char.from_buffer(memory)) // PAGE
        return frame_ns(lambda frames: os.pread(pagemap.fileno(), 8 * frames, 8 * first))


def module_ns() -> float:
    with Harness() as harness, setting(HUGE_PAGES / "enabled", "never"):
        vm = Vm(harness, "-mem-prealloc")

        def touch() -> None:
            vm.qmp.execute("cont")
            vm.run_a_lap()
            vm.qmp.execute("stop")

        with contextlib.closing(interface.Module()) as module:
            return frame_ns(lambda frames: module.scan(vm.fd, vm.base + FIRST, frames), touch)


def main() -> None:
    print(f"pagemap: {pagemap_ns():.1f} ns a frame")
    if os.environ.get("VMTIER_LAB") == "emulated":
        interface.load()
        print(f"module, small pages, every other touched: {module_ns():.1f} ns a frame")


if __name__ == "__main__":
    main()
