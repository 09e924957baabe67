# SPDX-License-Identifier: GPL-2.0-or-later
"""The parts of the comparisons with the kernel on which their verdicts rest."""

import operator
import os

import pytest

from bench.compare import guests
from bench.contest import results
from bench.contest.loads import Sizes, kmeans
from bench.contest.setups import Pager
from bench.contest.trial import is_level, least_disturbed
from bench.lib import Report
from bench.lib.paired import interval, take_turns
from tests.lib import MIB, wait_for


def test_turns_alternate_and_keep_their_sides():
    clock = iter(range(6))

    assert take_turns(lambda: next(clock), lambda: next(clock), 3) == ([0, 3, 4], [1, 2, 5])


def test_an_interval_cancels_shared_noise_and_shows_the_rest():
    drift = [1.5**turn for turn in range(20)]

    assert interval([2 * value for value in drift], drift) == pytest.approx((2, 2))
    low, high = interval([1, 4] * 50, [1] * 100)
    assert 1.7 < low < 1.8 and 2.2 < high < 2.35


@pytest.mark.parametrize("reads, be_mib, spans", [
    ([900, 3000, 1000, 1050], [500] * 4, [1]),
    ([1000] * 6, [500, 510, 520, 530, 540, 550], []),
    ([8000, 6400, 5100, 4100, 3300, 2600], [500] * 6, []),
    ([3000, 4200, 3300, 4000, 2900, 3800], [60, 75, 66, 74, 62, 68], [3]),
], ids=["level", "ram-still-moves", "reads-still-fall", "swings"])
def test_when_counters_are_level(reads, be_mib, spans):
    windows = [{"disk_reads": pages, "pool_swap_ins": 0, "be_bytes": mib * MIB}
               for pages, mib in zip(reads, be_mib)]

    assert [span for span in (1, 3) if is_level(windows, span)] == spans


@pytest.mark.parametrize("stolen, kept, left", [
    ([1, 0], 1, [0]), ([20, 9, 2, 0], 2, [0]), ([20, 9, 7, 30, 8, 0], 7, [0])])
def test_a_case_is_measured_again_while_the_cpus_are_stolen(stolen, kept, left):
    runs = iter(stolen)

    assert least_disturbed(lambda: {"stolen_percent": next(runs)})["stolen_percent"] == kept
    assert list(runs) == left


def a_run(latencies, peak=1.0):
    return {"latencies": latencies, "peak_of_ram": peak}


ONE_IN_FIFTY = {"80": 980, "120": 20}


@pytest.mark.parametrize("ours, peer, ratio", [
    (a_run({"96": 990, "97": 10}), a_run(ONE_IN_FIFTY), 0.5),
    (a_run({"80": 970, "unanswered": 30}), a_run(ONE_IN_FIFTY), 1.5),
    (a_run({"80": 1000}, peak=1.03), a_run(ONE_IN_FIFTY), 2),
    (a_run({"80": 900, "120": 100}), a_run(ONE_IN_FIFTY, peak=1.03), 1),
    (a_run({"96": 990, "97": 10}), a_run(ONE_IN_FIFTY, peak=1.03), 0.5),
], ids=["after-twice-the-p99", "unanswered", "overrun", "peer-overrun", "no-gain-from-that"])
def test_what_counts_as_late(ours, peer, ratio):
    report = Report("compare")
    raw = {"unlimited": {"free": [a_run({"70": 980, "80": 15, "200": 5})]},
           "loop": {"pager": [ours], "tuned": [peer]},
           "unthrottled": {"pager": [a_run({"200": 1})], "tuned": [peer]}}
    results.add_ratio(report, raw, "late", ("pager", "tuned"), results.late_percent(raw), "%", 0.7)

    assert report.figures["late"]["ratio"] == pytest.approx(ratio)
    assert report.figures["late:unthrottled"]["ratio"] > 0.99


def test_results_that_are_read_together_keep_their_pairs():
    first = {"shrink": 4, "raw": {"loop": {"kernel": [1], "tuned": [10]}}}
    second = {"shrink": 4, "raw": {"loop": {"tuned": [20], "kernel": [2]}, "shift": {"tuned": [3]}}}

    assert results.read_together([first, second]) == {"shrink": 4, "raw": {
        "loop": {"kernel": [1, 2], "tuned": [10, 20]}, "shift": {"tuned": [3]}}}
    assert results.read_together([{**first, "ladders": {"tuned": [7]}}, second,
                                  {**second, "ladders": {"tuned": [8]}}])["ladders"] == {
        "tuned": [7, 8]}
    with pytest.raises(SystemExit, match="--shrink"):
        results.read_together([first, {**second, "shrink": 3}])


def test_a_sweep_ranks_by_all_throttled_cases_and_both_measures():
    def setups(first, second):
        return {name: [dict(zip("ab", values))] for name, values in
                (("tuned:1", first), ("tuned:2", second), ("pager", (1, 1)))}

    raw = {"loop": setups((1, 8), (2, 9)), "shift": setups((16, 2), (2, 1)),
           "unthrottled": setups((1, 1), (99, 99))}
    ranks = results.rank_tunings(raw, {key: operator.itemgetter(key) for key in "ab"})

    assert ranks == [("tuned:2", pytest.approx([2, 3])), ("tuned:1", pytest.approx([4, 4]))]


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can make cgroups")
def test_redis_keeps_its_values_in_attached_memory(harness):
    values, sizes = harness.directory / "values", Sizes(shrink=6)
    values.write_text("".join(f"{number} ".ljust(1000, "x") for number in range(5000)))
    setup = Pager(harness, 0)
    setup.start()
    daemon = setup.daemon
    ask = guests.start_redis(setup, sizes, values, seed=1)

    daemon.cli("reclaim", "redis", "all")
    assert daemon.vm("redis")["compressed_bytes"] > 32 * MIB

    # The client ends at the first wrong value.
    ask("serve 2000")
    wait_for(lambda: daemon.vm("redis")["swap_ins_pool"] > 500, "Redis to fault")
    assert sum(ask("report").values()) > 100


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can make cgroups")
def test_a_case_that_is_measured_again_gets_a_new_newcomer(harness):
    setup = Pager(harness, 0)
    setup.start()

    for _ in range(2):
        job, process = guests.start_batch(setup, 8 * MIB, kmeans(8 * MIB))
        job.keep_busy()
        wait_for(job.steps, "the job to work")
        assert setup.daemon.status()["host"]["used_bytes"] > 4 * MIB
        process.kill()
