# SPDX-License-Identifier: GPL-2.0-or-later
"""The guest's Debian package, its man page and the agent's command line."""

import re

import pytest

from tests.lib import ROOT
from tests.lib.agent import AGENT
from tests.lib.base import run

SOURCES = ROOT / "guest-agent"


@pytest.fixture(scope="module")
def package(module_harness):
    return run([SOURCES / "build-package.sh", module_harness.directory]).stdout.strip()


def test_the_man_page_and_help_name_the_same_options():
    page = (SOURCES / "vmtier-agent.8").read_text().partition(".SH OPTIONS")[2].replace("\\-", "-")
    helped = re.findall(r"^  (--\w+)", run([AGENT, "--help"]).stdout, re.MULTILINE)
    assert re.findall(r"^\.BI? (--\w+)", page, re.MULTILINE) == helped != []


@pytest.mark.parametrize("arguments, status, message", [
    (["--frobnicate"], 2, "--help"),
    (["extra"], 2, "--help"),
    (["--port", "{tmp}/missing"], 1, "No such file"),
    (["--port", "{tmp}/file"], 1, "not a serial port"),
])
def test_bad_usage_names_the_cause(tmp_path, arguments, status, message):
    (tmp_path / "file").write_text("kept")
    done = run([AGENT, *(word.format(tmp=tmp_path) for word in arguments)], check=False)
    assert done.returncode == status and message in done.stderr
    assert (tmp_path / "file").read_text() == "kept"


def test_debian_12_has_what_the_package_depends_on(package):
    least = dict(re.findall(r"(\w+) \(>= (.*?)\)",
                            run(["dpkg-deb", "--field", package, "Depends"]).stdout))

    assert least.keys() == {"dkms", "libc6"}
    for name, version in ("dkms", "3.0.10-8"), ("libc6", "2.36"):
        run(["dpkg", "--compare-versions", least[name], "le", version])


def test_the_package_is_whole_and_passes_lintian(package):
    listing = run(["dpkg-deb", "--contents", package]).stdout
    for name in ["sbin/vmtier-agent", "vmtier-agent.8.gz", "vmtier-agent.service", ".rules",
                 "cloud-init.yaml", *(path.name for path in (SOURCES / "module").glob("[!.]*"))]:
        assert name + "\n" in listing
    run(["lintian", "--allow-root", "--fail-on", "error", package])
