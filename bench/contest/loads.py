# SPDX-License-Identifier: GPL-2.0-or-later
"""The loads of `compare` and `stock`: how large they are, and how the batch jobs are driven."""

import contextlib
import socket
from dataclasses import dataclass

STEPS_AHEAD = 200
POINT_BYTES = 256


@dataclass(frozen=True)
class Sizes:
    """2 GiB of values and a graph of 1.2 GiB, halved so many times."""

    shrink: int = 0

    @property
    def keys(self) -> int:
        return 2_150_000 >> self.shrink

    @property
    def lc_bytes(self) -> int:
        """A value takes 1,024 bytes, and its key and place in the table about 90."""
        return self.keys * 1114

    @property
    def be_bytes(self) -> int:
        """Each vertex has 16 edges and three more words."""
        return 19 * 4 << 24 - self.shrink

    @property
    def edges_per_step(self) -> int:
        """A pass has 256 steps."""
        return 1 << 20 - self.shrink

    @property
    def pagerank(self) -> list[str]:
        return ["pagerank", str(24 - self.shrink), str(self.edges_per_step)]


def kmeans(size_bytes: int) -> list[str]:
    """A pass has 256 steps here too."""
    return ["kmeans", str(size_bytes // POINT_BYTES), str(size_bytes // POINT_BYTES // 256)]


class Batch:
    """The far end of a job of bench/policy/load.c. Its first step is the making of its data."""

    def __init__(self, link: socket.socket) -> None:
        self._link = link
        self._asked = 1
        self._done = 0

    def steps(self) -> int:
        with contextlib.suppress(BlockingIOError):
            if not (answers := self._link.recv(STEPS_AHEAD + 1, socket.MSG_DONTWAIT)):
                raise EOFError("a batch job has ended")
            self._done += len(answers)
        return self._done

    def owed(self) -> int:
        return self._asked - self.steps()

    def ask(self, steps: int) -> None:
        self._link.sendall(b"s" * steps)
        self._asked += steps

    def keep_busy(self) -> None:
        """Call it every second or so."""
        self.ask(max(STEPS_AHEAD - self.owed(), 0))
