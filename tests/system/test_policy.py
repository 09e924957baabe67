# SPDX-License-Identifier: GPL-2.0-or-later
"""Sampling, the frame policies, trace and replay, on a real guest."""

import json
import signal
import subprocess

import pytest

from tests.lib import MIB, PAGE, holds_for, wait_for
from tests.lib.native import NativeVm
from tests.lib.sampling import recall_and_precision, touched_frames, wait_for_laps

FILL_MIB = 32
HOT_MIB = 8
HOT_PAGES = HOT_MIB * MIB // PAGE
PLENTY = "4GiB"


@pytest.fixture(scope="module")
def shared(module_harness):
    daemon = module_harness.daemon(PLENTY)
    guest = module_harness.guest("vm", daemon, "class=be", memory_mib=160)
    daemon.wait_managed("vm")
    guest.workload.fill(FILL_MIB)
    return daemon, guest


@pytest.fixture
def start(shared):
    """Gives the guest a new daemon. Every page is resident, and every fourth is hot."""
    daemon, guest = shared

    def with_config(config="", write=False):
        daemon.config_path.write_text(config)
        daemon.cli("budget", PLENTY)
        daemon.restart()
        daemon.wait_managed("vm")
        guest.workload.verify()
        guest.workload.hot(HOT_MIB, stride=4, write=write)
        return daemon, guest

    return with_config


@pytest.mark.parametrize("write", [False, True], ids=["read", "written"])
def test_refault_finds_an_interleaved_hot_set(start, tmp_path, write):
    daemon, guest = start("[sampling]\nsampler = refault\n", write)
    recall, precision = recall_and_precision(daemon, guest, tmp_path / "trace")
    assert recall >= 0.99 and precision >= 0.95


# With its prefetched neighbours the hot set is a loop that does not fit, which LRU never escapes.
@pytest.mark.parametrize("policy, prefetch", [("reuse", True), ("clock", False), ("mglru", False)])
@pytest.mark.parametrize("evicted", [False, True], ids=["resident", "evicted"])
def test_the_hot_set_stays_under_pressure(start, policy, prefetch, evicted):
    daemon, guest = start(f"[policy]\nreplacement = {policy}\n[prefetch]\nenabled = {prefetch}\n")
    hot, cold = guest.workload.addresses()
    if evicted:
        daemon.cli("reclaim", "vm", "all")
    daemon.cli("budget", "24MiB")
    wait_for(lambda: guest.resident_bytes() <= 24 * MIB and guest.resident_share(hot) >= 0.99,
             "the hot set to be what stays")
    assert guest.resident_share(cold) < 0.7
    guest.workload.verify()


def test_reclaim_takes_the_coldest_without_pressure(start):
    daemon, guest = start()
    hot, _ = guest.workload.addresses()
    before = daemon.vm("vm")["swap_ins_disk"]
    daemon.cli("reclaim", "vm", guest.resident_bytes() - 24 * MIB)
    assert guest.resident_bytes() < 32 * MIB
    assert guest.resident_share(hot) >= 0.99
    wait_for_laps(guest, HOT_PAGES)
    assert daemon.vm("vm")["swap_ins_disk"] - before < HOT_PAGES / 4


def test_idle_memory_is_saved_without_pressure(start):
    daemon, guest = start("[policy]\nidle-after = 4s\nidle-swap-in-limit = 100%\n")
    hot, cold = guest.workload.addresses()
    wait_for(lambda: guest.resident_share(cold) < 0.01, "idle pages to leave")
    wait_for(lambda: guest.resident_share(hot) == 1, "the hot set to be resident")
    holds_for(lambda: guest.resident_share(hot) == 1, "the hot set stays", 2)
    guest.workload.verify()


def test_shares_hold_before_any_page_is_known_to_be_cold(harness):
    daemon = harness.daemon("256MiB", config="[policy]\ncold-after = 1h\n")
    large, small = (NativeVm(harness, daemon, name, "be", 96, shares=shares)
                    for name, shares in (("large", "3000"), ("small", "1000")))
    large.fill(96)
    small.fill(96)
    # Near its max, only this one is sampled.
    daemon.cli("set", "small", "--class", "be", "--shares", "1000", "--max", "99%")
    holds_for(lambda: daemon.vm("small")["cold_bytes"] == 0, "no page is cold yet", 2)

    def is_split():
        return 2 <= large.resident_bytes() / small.resident_bytes() <= 4.5

    # Growth, unlike a cut, waits for no trial.
    NativeVm(harness, daemon, "newcomer", "lc", 160).fill(160)
    wait_for(lambda: large.resident_bytes() + small.resident_bytes() <= 96 * MIB, "the budget")
    wait_for(is_split, "the split to be about 3 to 1")
    holds_for(is_split, "the split is about 3 to 1", 1)


def test_replay_tells_how_much_memory_is_needed(start, tmp_path):
    daemon, guest = start()
    trace = tmp_path / "trace"
    command = [daemon.cli_binary, "--runtime-dir", daemon.runtime_dir, "trace", "vm", trace]
    with subprocess.Popen([*command, "--step"], stdin=subprocess.PIPE,
                          stdout=subprocess.PIPE, bufsize=0) as recorder:
        for _ in range(24):
            recorder.stdout.readline()
            wait_for_laps(guest, HOT_PAGES)
            recorder.stdin.write(b"\n")
        assert "being traced already" in daemon.cli("trace", "vm", trace, check=False).stderr
        recorder.communicate()
    assert trace.stat().st_mode & 0o777 == 0o600

    report = json.loads(daemon.cli("replay", trace, "--json", "--capacity=32MiB,4MiB").stdout)
    assert report["passes"] == 25 and not report["cut_short"]
    assert HOT_MIB * MIB <= report["touched_bytes"] < 3 * HOT_MIB * MIB
    enough, too_little = report["capacities"]
    assert too_little["optimum_swap_ins"] > 15 * HOT_PAGES / 2
    for name in ("reuse", "clock", "mglru"):
        assert enough["policies"][name]["swap_ins"] < HOT_PAGES / 2
        assert too_little["policies"][name]["swap_ins"] >= too_little["optimum_swap_ins"]
    assert "optimum" in daemon.cli("replay", trace).stdout


def test_a_trace_ends_cleanly_however_it_is_stopped(start, tmp_path):
    daemon, _ = start()
    daemon.cli("trace", "vm", tmp_path / "timed", "--duration=0.5s", "--interval=100ms")
    assert 2 <= len(touched_frames(tmp_path / "timed")) <= 6

    for name, status in (("interrupted", 0), ("orphaned", 1)):
        with subprocess.Popen([daemon.cli_binary, "--runtime-dir", daemon.runtime_dir, "trace",
                               "vm", tmp_path / name, "--step"], stdin=subprocess.PIPE,
                              stdout=subprocess.PIPE, bufsize=0) as recorder:
            recorder.stdin.write(b"\n")
            assert [recorder.stdout.readline() for _ in range(2)] == [b"1\n", b"2\n"]
            if name == "interrupted":
                recorder.send_signal(signal.SIGINT)
            else:
                daemon.restart()
                recorder.stdin.write(b"\n")
            assert recorder.wait() == status
        assert len(touched_frames(tmp_path / name)) == 2


@pytest.mark.parametrize("words, status, message", [
    (["trace", "nobody", "{file}"], 1, "nobody"),
    (["trace", "vm", "/dev/full"], 1, "cannot write /dev/full"),
    (["trace", "vm", "{file}", "--interval=1ms"], 2, "--interval"),
    (["replay", "{file}"], 1, "not a trace"),
    (["replay", "{file}", "--policy=lru"], 2, "mglru"),
    (["replay", "{file}", "--capacity=75"], 2, "--capacity"),
    (["replay", "{file}", "--set=colour=red"], 2, "KEY=VALUE"),
])
def test_bad_input_is_named_and_costs_no_file(shared, tmp_path, words, status, message):
    daemon, _ = shared
    daemon.wait_managed("vm")
    file = tmp_path / "notes"
    file.write_text("keep this")
    done = daemon.cli(*(word.format(file=file) for word in words), check=False)
    assert (done.returncode, file.read_text()) == (status, "keep this")
    assert message in done.stderr
