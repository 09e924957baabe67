# SPDX-License-Identifier: GPL-2.0-or-later
"""What the kernel engine needs in the lab host."""

import contextlib
from pathlib import Path
from typing import Iterator

from bench.lib.swap import ZSWAP, setting
from tests.lib import Harness
from tests.lib.base import run

COLD_AFTER_SECONDS = 3
# An emulated host is slow, so the daemon gets more of it.
CONFIG = f"""
[policy]
cold-after = {COLD_AFTER_SECONDS}s
[sampling]
period = 1s
ageing-period = 2s
cpu-budget = 20%
urgent-cpu-budget = 20%
[kernel]
scan-cpu-budget = 10%
"""


@contextlib.contextmanager
def swap_partition(harness: Harness) -> Iterator[Path]:
    """A partition on flash, since only that takes huge pages whole, past zswap."""
    # The guests never fill half of it. From there on, the kernel keeps no copy of what it reads.
    device = Path(run(["losetup", "--find", "--show", "--direct-io=on", harness.disk(1024)])
                  .stdout.strip())
    with contextlib.ExitStack() as stack:
        stack.callback(run, ["losetup", "--detach", device])
        stack.enter_context(setting(Path(f"/sys/block/{device.name}/queue/rotational"), "0"))
        run(["mkswap", device])
        run(["swapon", "--priority", "32767", device])
        stack.callback(run, ["swapoff", device])
        stack.enter_context(setting(ZSWAP / "enabled", "Y"))
        yield device
