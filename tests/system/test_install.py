# SPDX-License-Identifier: GPL-2.0-or-later
"""vmtier from its packages and from `meson install`, each under a directory of the test's own."""

import os
import shutil
import sys

import pytest

from tests.lib import ROOT
from tests.lib.base import TIMEOUT, run

pytestmark = pytest.mark.slow

BUILD_SECONDS = 1500
INCLUDE = "include if exists <abstractions/libvirt-qemu.d/vmtier>\n"
LOCAL_RULES = "etc/apparmor.d/local/abstractions/libvirt-qemu"


def run_main_job(**programs):
    variables = {f"VMTIER_{name.upper()}": str(path) for name, path in programs.items()}
    output = run([sys.executable, "-m", "tests.demo"], env={**os.environ, **variables}, cwd=ROOT,
                 timeout=5 * TIMEOUT).stdout
    assert output.count("pages verified, 0 bad") == 2


class Packages:
    """Unpacked under root."""

    def __init__(self, directory):
        self.root = directory / "root"
        self.files = run([ROOT / "scripts/package.sh", directory],
                         timeout=BUILD_SECONDS).stdout.splitlines()
        for file in self.files:
            run(["dpkg-deb", "--extract", file, self.root])


@pytest.fixture(scope="module")
def packages(module_harness):
    return Packages(module_harness.new_directory("packages"))


@pytest.fixture(scope="module")
def prefix(module_harness):
    """A prefix that meson has installed to, from a clone that is gone."""
    directory = module_harness.new_directory("meson")
    clone, prefix = directory / "clone", directory / "prefix"
    run(["git", "-c", "safe.directory=*", "clone", "--depth=1", ROOT.as_uri(), clone])
    run(["meson", "setup", f"--prefix={prefix}", "-Dtests=false", "build"], cwd=clone)
    run(["meson", "install", "-C", "build"], cwd=clone, timeout=BUILD_SECONDS)
    with (prefix / "etc/vmtier/vmtier.conf").open("a") as config:
        config.write("# mine\n")
    run(["meson", "install", "-C", "build"], cwd=clone)
    shutil.rmtree(clone)
    return prefix


def test_the_packages_pass_lintian(packages):
    assert len(packages.files) == 3
    run(["lintian", "--allow-root", "--fail-on", "error", *packages.files], timeout=BUILD_SECONDS)


def test_the_packages_run_the_main_job(packages):
    usr = packages.root / "usr"
    run_main_job(daemon=usr / "sbin/vmtierd", cli=usr / "bin/vmtier", qemu=usr / "bin/vmtier-qemu")


def test_the_packaged_qemu_is_the_complete_one_from_the_newest_source(packages):
    (package,) = (file for file in packages.files if "/vmtier-qemu_" in file)
    built = run(["dpkg-deb", "--field", package, "Built-Using"]).stdout.split()[-1].rstrip(")")
    policy = run(["apt-cache", "policy", "qemu-system-data"], env={**os.environ, "LC_ALL": "C"})
    candidate = policy.stdout.split("Candidate:")[1].split()[0]

    run(["dpkg", "--compare-versions", built, "ge", candidate])
    assert (f"(Debian {built} with vmtier)"
            in run([packages.root / "usr/bin/vmtier-qemu", "--version"]).stdout)


def test_meson_installs_a_unit_rules_and_a_config_that_it_then_keeps(prefix):
    config = prefix / "etc/vmtier/vmtier.conf"
    unit = prefix / "lib/systemd/system/vmtier.service"

    assert config.read_text().endswith("# mine\n")
    assert f"\npath = {prefix}/var/lib/vmtier\n" in config.read_text()
    assert (prefix / "var/lib/vmtier").stat().st_mode & 0o777 == 0o700
    run([prefix / "sbin/vmtierd", "--config", config, "--check-config"])
    assert f'ExecStart="{prefix}/sbin/vmtierd" --config "{config}"\n' in unit.read_text()
    assert (prefix / LOCAL_RULES).read_text() == INCLUDE
    assert (prefix / "etc/apparmor.d/abstractions/libvirt-qemu.d/vmtier").exists()


def test_what_meson_installs_runs_the_main_job(prefix):
    run_main_job(daemon=prefix / "sbin/vmtierd", cli=prefix / "bin/vmtier")
