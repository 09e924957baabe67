# SPDX-License-Identifier: GPL-2.0-or-later
"""Measures a sampler against a hot set that the guest itself names."""

import struct
import subprocess
from pathlib import Path

from .base import PAGE, wait_for
from .daemon import Daemon
from .machine import Machine

HEADER_BYTES = 32
REGION_FRAMES = 512


def _read_bits(data: bytes, at: int) -> tuple[int, int]:
    full, mixed = data[at], data[at + 1]
    at += 2
    bits = 0
    for word in range(8):
        if mixed >> word & 1:
            bits |= struct.unpack_from("<Q", data, at)[0] << 64 * word
            at += 8
        elif full >> word & 1:
            bits |= (1 << 64) - 1 << 64 * word
    return bits, at


def touched_frames(trace: Path) -> list[set[int]]:
    """For each pass. It follows docs/policy.md, and shares nothing with the product's parser."""
    data = trace.read_bytes()
    assert data[:12] == b"VMTTRACE\1\0\0\0"
    passes: list[set[int]] = [set()]
    at = HEADER_BYTES
    while data[at:] != b"E":
        if data[at] == ord("P"):
            passes.append(set())
            at += 9
            continue
        kind, region = struct.unpack_from("<cI", data, at)
        assert kind == b"R"
        _, at = _read_bits(data, at + 5)
        touched, at = _read_bits(data, at)
        _, at = _read_bits(data, at)
        _, at = _read_bits(data, at)
        passes[-1].update(region * REGION_FRAMES + bit for bit in range(REGION_FRAMES)
                          if touched >> bit & 1)
    return passes[:-1]


def wait_for_laps(guest: Machine, pages: int, laps: int = 2) -> None:
    goal = guest.workload.counters().operations + laps * pages
    wait_for(lambda: guest.workload.counters().operations >= goal, "laps over the hot set")


def recall_and_precision(daemon: Daemon, guest: Machine, trace: Path) -> tuple[float, float]:
    """Of one clear-and-test round, over the workload's pages. The guest has one block of RAM."""
    hot, cold = ({address // PAGE for address in group} for group in guest.workload.addresses())
    command = [str(daemon.cli_binary), "--runtime-dir", str(daemon.runtime_dir), "trace",
               guest.name, str(trace), "--step"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as recorder:
        assert recorder.stdout and recorder.stdout.readline() == b"1\n"
        wait_for_laps(guest, len(hot))
        assert recorder.communicate(b"\n")[0] == b"2\n"
    assert recorder.returncode == 0
    seen = touched_frames(trace)[1] & (hot | cold)
    return len(seen & hot) / len(hot), len(seen & hot) / max(len(seen), 1)
