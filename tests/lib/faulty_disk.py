# SPDX-License-Identifier: GPL-2.0-or-later
"""Directories that are as slow, as broken or as small as a test wants."""

import os
from pathlib import Path

from .base import BUILD, require_alive, require_built, run, spawn, wait_for
from .harness import Harness

HANG = -1


def small_disk(harness: Harness, mib: int) -> Path:
    """An empty file system of exactly this size. Needs root."""
    path = harness.new_directory("small")
    run(["mount", "-t", "tmpfs", "-o", f"size={mib}M", "vmtier-test", path])
    harness.on_close(lambda: run(["umount", "--lazy", path]))
    return path


class FaultyDisk:
    """See tests/client/faulty-disk.c.

    Make it before the daemon that uses it, and call heal() before that is killed.
    """

    def __init__(self, harness: Harness) -> None:
        directory = harness.new_directory("faulty")
        self.path = directory / "mount"
        self.backing = directory / "backing"
        self.path.mkdir()
        self.backing.mkdir()
        log = directory / "faulty-disk.log"
        process = spawn([require_built(BUILD / "tests/client/faulty-disk"), self.backing,
                         self.path], log)

        def mounted() -> bool:
            require_alive(process, "faulty-disk", log)
            return os.path.ismount(self.path)

        harness.on_close(lambda: run(["fusermount3", "-u", "-z", self.path], check=False))
        harness.on_close(process.wait)
        harness.on_close(process.kill)
        wait_for(mounted, "the faulty disk to be mounted")

    def set(self, read_errno: int = 0, write_errno: int = 0, read_pace: int = 0,
            write_pace: int = 0) -> None:
        """A pace is in bytes a second, or HANG."""
        draft = self.backing.with_suffix(".draft")
        draft.write_text(f"{read_errno} {write_errno} {read_pace} {write_pace}")
        draft.rename(self.backing.with_suffix(".faults"))

    def heal(self) -> None:
        self.set()
