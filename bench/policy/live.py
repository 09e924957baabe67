# SPDX-License-Identifier: GPL-2.0-or-later
"""The parts of the benchmark in which the daemon manages a running guest."""

import time
from pathlib import Path

from bench.policy.guests import STEP_SECONDS, Load, SteppedGuest
from tests.lib import Guest, Harness

LIVE_STEPS = 256
WINDOW_SECONDS = 5.0


def swap_ins(load: Load, policies: list[str], capacity_bytes: int) -> dict[str, int]:
    """Runs the load under each policy in turn. As in a replay, the first part is not counted."""
    def config(policy: str) -> str:
        # Replay has neither prefetch nor headroom.
        return (f"[policy]\nreplacement = {policy}\nheadroom = 0.4%\nheadroom-horizon = 0s\n"
                "[prefetch]\nenabled = false\n[pool]\nlimit = 0\n")

    def count() -> int:
        vm = daemon.vm(guest.name)
        return int(vm["swap_ins_pool"] + vm["swap_ins_disk"])

    def run(steps: int) -> None:
        for _ in range(steps):
            due = time.monotonic() + STEP_SECONDS
            step()
            time.sleep(max(due - time.monotonic(), 0))

    results = {}
    with Harness() as harness:
        daemon = harness.daemon("2GiB", config=config(policies[0]))
        guest = SteppedGuest(harness, daemon, "live", "class=lc", load.dataset)
        with guest.running(load) as step:
            for policy in policies:
                print(f"Running {load.name} live under {policy}", flush=True)
                # Each starts with nothing resident, so none inherits another's choices.
                daemon.cli("reclaim", guest.name, "all")
                daemon.config_path.write_text(config(policy))
                daemon.budget = capacity_bytes
                daemon.restart()
                daemon.wait_managed(guest.name)
                run(LIVE_STEPS // 2)
                before = count()
                run(LIVE_STEPS // 2)
                results[policy] = count() - before
    return results


def _progress(guest: Guest) -> tuple[int, float, int]:
    """The guest's operations, and QEMU's CPU seconds and minor faults."""
    operations = guest.workload.counters().operations
    process = Path(f"/proc/{guest.pid}")
    cpu_ns = sum(int(path.read_text().split()[0]) for path in process.glob("task/*/schedstat"))
    faults = int((process / "stat").read_text().rpartition(") ")[2].split()[7])
    return operations, cpu_ns / 1e9, faults


def sampling_cost(pairs: int) -> dict[str, list[float]]:
    """A guest that does nothing but touch pages, with sampling at rest and at work by turns.

    Throughput is per second of QEMU's CPU time, which leaves out the machine's other work.
    """
    results: dict[str, list[float]] = {"resting": [], "sampling": [], "faults_per_second": []}
    with Harness() as harness:
        daemon = harness.daemon("2GiB")
        guest = harness.guest("busy", daemon, "class=lc")
        daemon.wait_managed("busy")
        guest.workload.fill(64)
        guest.workload.hot(64, pause_ms=0)
        near = int(daemon.vm("busy")["resident_bytes"] * 1.15)
        for _ in range(pairs):
            for mode, budget in (("resting", "2GiB"), ("sampling", str(near))):
                daemon.cli("budget", budget)
                before = _progress(guest)
                time.sleep(WINDOW_SECONDS)
                operations, seconds, faults = (a - b for a, b in zip(_progress(guest), before))
                results[mode].append(operations / seconds)
            results["faults_per_second"].append(faults / WINDOW_SECONDS)
    return results
