# SPDX-License-Identifier: GPL-2.0-or-later
"""./run, CI's totals and the benchmarks' reports."""

import json
import os
import sys

import pytest

from bench.lib import Report
from tests.lib import ROOT
from tests.lib.base import DEBIAN, run


@pytest.mark.parametrize("words, named", [
    ([], "Usage"),
    (["dance"], "dance"),
    (["bench"], "name a benchmark"),
    (["bench", "no-such"], "name a benchmark"),
    (["test", "extra"], "no arguments"),
    (["--qemu", "8.0", "test"], "7.2 or 10.0"),
    (["--qemu", "10.0" if DEBIAN == "12" else "7.2", "package"], "give --debian"),
    (["--debian", "11", "test"], "12 or 13"),
])
def test_run_refuses_bad_usage_before_it_builds(words, named):
    done = run([ROOT / "run", *words], check=False)

    assert done.returncode == 2
    assert named in done.stderr


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can mount")
def test_on_another_distribution_run_names_the_meson_commands(tmp_path):
    (tmp_path / "os-release").write_text('ID=fedora\nVERSION_ID="13"\n')
    done = run(["unshare", "--mount", "sh", "-c", 'mount --bind "$0" /etc/os-release && "$1" demo',
                tmp_path / "os-release", ROOT / "run"], check=False)

    assert done.returncode == 1
    assert "Debian 12 and 13 only" in done.stderr and "meson setup build" in done.stderr


def meson_log(result, *tap_lines):
    return json.dumps({"name": "program", "result": result, "stdout": "\n".join(tap_lines)})


GOOD_REPORTS = {
    "asan.json": meson_log("OK", "ok 1 /a", "ok 2 /b # SKIP no disk"),
    "tsan.json": meson_log("OK", "ok 1 /a"),
    "system.xml": "<testsuite><testcase/><testcase><skipped/></testcase></testsuite>",
    "lab.xml": "<testsuite><testcase/></testsuite>",
    "module.xml": "<testsuite><testcase><skipped/></testcase></testsuite>",
}


@pytest.mark.parametrize("reports, failed_steps, passed, failed", [
    ({}, [], 4, 0),
    ({}, ["lint"], 4, 1),
    ({"lab.xml": ""}, [], 3, 1),
    ({"lab.xml": "<testsuite><testcase><error/></testcase></testsuite>"}, ["lab"], 3, 1),
    ({"tsan.json": meson_log("ERROR", "ok 1 /a")}, ["test", "lint"], 4, 2),
    ({"tsan.json": meson_log("FAIL", "not ok 1 /a", "not ok 2 /b")}, ["test"], 3, 2),
], ids=["good", "lint", "no-report", "error", "crash", "two-failures"])
def test_ci_totals_count_every_failure_once(tmp_path, reports, failed_steps, passed, failed):
    for name, text in {**GOOD_REPORTS, **reports}.items():
        (tmp_path / name).write_text(text)
    done = run([sys.executable, ROOT / "scripts/totals.py", tmp_path, *failed_steps], check=False)

    assert done.stdout.splitlines()[-1] == f"{passed} passed, {failed} failed, 3 skipped"
    assert done.returncode == bool(failed)


def test_report_writes_medians_and_ratios_and_shows_missed_targets(tmp_path, capsys):
    report = Report("sample")
    report.add("latency", [9.0, 30.0, 12.0], [8.0, 6.0, 5.0], "us", at_most=1.5)
    report.add("density", 3.0, 2.0, "x", runs=5, at_least=1.3)
    report.add("reads", 4, 0, "pages", at_most=1)
    figures = json.loads(report.finish(tmp_path).read_text())["figures"]

    assert {"ours": 12, "peer": 6, "ratio": 2, "runs": 3}.items() <= figures["latency"].items()
    assert (figures["density"]["ratio"], figures["density"]["runs"]) == (1.5, 5)
    assert figures["reads"]["ratio"] is None
    assert [line.split()[-1] for line in capsys.readouterr().out.splitlines()[1:4]] == [
        "MISSED", "met", "MISSED"]


@pytest.mark.parametrize("path, text, said", [
    ("vm/vm.c", '#include "engine/engine.h"\n#include "vm/internal.h"\n#include <glib.h>', None),
    ("main.c", '#include "commands/commands.h"', None),
    ("vm/vm.c", '#include "host/host.h"', "host/ is not below vm/"),
    ("vm/vm.c", "#  include <host/host.h>", "host/ is not below vm/"),
    ("vm/vm.c", '#include "util/../host/host.h"', "named from hostd/"),
    ("store/pool.h", '#include "policy/census.h"', "policy/ is not below store/"),
    ("host/vms.c", '#include "vm/internal.h"', "private to vm/"),
    ("registry.h", "", "put files in a folder"),
])
def test_lint_refuses_an_include_that_points_upwards(tmp_path, path, text, said):
    for name, content in ("host/host.h", ""), (path, text):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(content)
    done = run([sys.executable, ROOT / "scripts/layers.py", tmp_path], check=False)

    assert done.returncode == (1 if said else 0)
    assert said in done.stdout if said else done.stdout == ""
