# SPDX-License-Identifier: GPL-2.0-or-later
"""The parts of the benchmark in which the daemon manages a running guest."""

import time

from bench.lib.probe import Figures, converse
from bench.policy.guests import STEP_SECONDS, STEPS, Load, SteppedGuest
from tests.lib import BUILD, Harness

WINDOW_SECONDS = 10


def swap_ins(load: Load, policies: list[str], capacity_bytes: int) -> dict[str, int]:
    """Runs the load under each policy in turn. It is as long as a trace, with the same warm-up."""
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
                run(STEPS // 4)
                before = count()
                run(STEPS - STEPS // 4)
                results[policy] = count() - before
    return results


def sampling_cost(pairs: int) -> dict[str, list[Figures]]:
    """A process that does nothing but touch pages, with sampling at rest and at work by turns.

    It is native, since an emulated guest's speed varies twofold by itself. Each window begins
    with a full allowance, so this shows the most that sampling takes.
    """
    results: dict[str, list[Figures]] = {"resting": [], "sampling": []}
    with Harness() as harness:
        daemon = harness.daemon("2GiB", config="[sampling]\nsampler = refault\n")
        with converse([BUILD / "bench/policy/toucher", daemon.vm_socket]) as ask:
            daemon.wait_managed("toucher")
            ask("1")
            near = int(daemon.vm("toucher")["resident_bytes"] * 1.15)
            for _ in range(pairs):
                for mode, budget in (("resting", "2GiB"), ("sampling", str(near))):
                    # A new daemon has learned nothing, and so lets no frame rest.
                    daemon.cli("budget", budget)
                    daemon.restart()
                    daemon.wait_managed("toucher")
                    results[mode].append(ask(str(WINDOW_SECONDS)))
    return results
