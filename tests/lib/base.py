# SPDX-License-Identifier: GPL-2.0-or-later
"""Paths, waiting and child processes."""

import os
import platform
import subprocess
import time
from pathlib import Path
from typing import Any, Callable, Optional, Sequence, TypeVar, Union

ROOT = Path(__file__).resolve().parents[2]
BUILD = ROOT / "build"
QEMU = Path(os.environ.get("VMTIER_QEMU", BUILD / "qemu/bin/qemu-system-x86_64"))
STOCK_QEMU = Path("/usr/bin/qemu-system-x86_64")
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "vmtier"
DEBIAN = platform.freedesktop_os_release().get("VERSION_ID")

PAGE = 4096
MIB = 1 << 20

# Seconds. Only a failure waits this long, so it leaves room for a loaded machine.
TIMEOUT = float(os.environ.get("VMTIER_TIMEOUT", 240))

T = TypeVar("T")
Arguments = Sequence[Union[str, int, Path]]


def wait_for(condition: Callable[[], Optional[T]], what: str = "a condition",
             timeout: float = TIMEOUT) -> T:
    """Returns the condition's first true value, or raises TimeoutError."""
    __tracebackhide__ = True
    deadline = time.monotonic() + timeout
    pause = 0.02
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout:g} s for {what}")
        time.sleep(pause)
        pause = min(pause * 1.5, 0.5)
    return value


def holds_for(condition: Callable[[], object], what: str, seconds: float) -> None:
    """Asserts that something stays true: the way to test that nothing happens."""
    __tracebackhide__ = True
    deadline = time.monotonic() + seconds
    while True:
        assert condition(), f"no longer true: {what}"
        if time.monotonic() > deadline:
            return
        time.sleep(0.2)


def run(command: Arguments, check: bool = True, timeout: float = TIMEOUT,
        **options: Any) -> "subprocess.CompletedProcess[str]":
    """Runs a command to its end. With check, a failure raises an error that holds its output."""
    __tracebackhide__ = True
    words = [str(word) for word in command]
    if "input" not in options:
        options["stdin"] = subprocess.DEVNULL
    done = subprocess.run(words, capture_output=True, text=True, errors="replace",
                          timeout=timeout, **options)
    if check and done.returncode != 0:
        raise RuntimeError(
            f"{' '.join(words)} exited with {done.returncode}:\n{done.stdout}{done.stderr}")
    return done


def spawn(command: Arguments, log: Path, **options: Any) -> "subprocess.Popen[bytes]":
    """Starts a command that appends to log, and that a Ctrl-C meant for us does not reach."""
    with log.open("ab") as output:
        return subprocess.Popen([str(word) for word in command], stdin=subprocess.DEVNULL,
                                stdout=output, stderr=output, process_group=0, **options)


def sparse_file(path: Path, mib: int) -> Path:
    """A new file of zeros that takes room only as it is written."""
    with path.open("xb") as file:
        file.truncate(mib * MIB)
    return path


def read_log(path: Path) -> str:
    return path.read_text(errors="replace") if path.exists() else ""


def require_alive(process: "subprocess.Popen[bytes]", name: str, log: Path) -> None:
    __tracebackhide__ = True
    if process.poll() is not None:
        raise RuntimeError(f"{name} exited with {process.returncode}:\n{read_log(log)[-4000:]}")


def require_built(path: Path) -> Path:
    if not path.exists():
        raise FileNotFoundError(f"{path} is missing; ./run build makes it")
    return path


def is_stopped(pid: int) -> bool:
    """By a signal."""
    return "\nState:\tT" in read_log(Path(f"/proc/{pid}/status"))


def is_running(pid: int) -> bool:
    """Works for any process. A zombie has ended."""
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False
