# SPDX-License-Identifier: GPL-2.0-or-later
"""Holds the man pages, the example config and the completion against the programs."""

import re

import pytest

from tests.lib import BUILD, ROOT
from tests.lib.base import run
from tests.lib.interface import commands, config_defaults, options_in_help
from tests.lib.native import NativeVm

VMTIER = BUILD / "cli/vmtier"
VMTIERD = BUILD / "hostd/vmtierd"


def page(name):
    return (ROOT / "man" / name).read_text().replace("\\-", "-")


def subsections(text):
    """The first word of each .SS heading, and the text up to the next heading."""
    return dict(re.findall(r"^\.SS \[?([\w-]+)(.*?)(?=^\.S[SH])", text, re.M | re.S))


def options_in_page(text):
    return set(re.findall(r"^\.TP\n\.BI? (--[\w-]+)", text, re.M))


def check_config(path, text):
    path.write_text(text)
    run([VMTIERD, "--check-config", "--config", path])


def test_vmtier_page_has_every_command_and_option():
    sections = subsections(page("vmtier.1"))
    common = {"--help", "--runtime-dir"}
    assert list(sections) == commands(VMTIER)
    for command, text in sections.items():
        assert options_in_page(text) == options_in_help(VMTIER, command) - common, command
    assert options_in_page(page("vmtier.1").partition(".SH COMMANDS")[0]) == options_in_help(VMTIER)


def test_vmtierd_page_has_every_option():
    assert options_in_page(page("vmtierd.8")) == options_in_help(VMTIERD)


def test_each_config_key_is_on_one_page_with_its_default(tmp_path):
    documented = {(section, key): default
                  for section, text in subsections(page("vmtier.conf.5")).items()
                  for key, default in re.findall(r'^\.TP\n\.BR? (\S+)(?: " = (.*)")?$', text, re.M)}
    experiments = {(section, key): default for section, key, default in re.findall(
        r"^\| `\[(\w+)\]` \| `(\S+)` \| `(\S+)` \|",
        (ROOT / "docs/experiments.md").read_text(), re.M)}
    assert not set(documented) & set(experiments)
    documented |= experiments
    assert documented == config_defaults(ROOT), "update man/vmtier.conf.5 or docs/experiments.md"
    check_config(tmp_path / "defaults.conf", "".join(
        f"[{section}]\n{key} = {default}\n" for (section, key), default in documented.items()
        if section not in ("tier", "rule")))


def test_example_config_is_valid_with_every_line_switched_on(tmp_path):
    example = (ROOT / "data/vmtier.conf").read_text()
    check_config(tmp_path / "as-shipped.conf", example)
    check_config(tmp_path / "all.conf", re.sub(r"^#(?=\S)", "", example, flags=re.M))


@pytest.mark.parametrize("name", ["vmtier.1", "vmtierd.8", "vmtier.conf.5"])
def test_pages_format_without_warnings(name):
    assert run(["groff", "-man", "-Tutf8", "-ww", "-z", ROOT / "man" / name]).stderr == ""


def test_help_fits_80_columns():
    for command in [[VMTIERD], [VMTIER], *([VMTIER, name] for name in commands(VMTIER))]:
        assert max(map(len, run([*command, "--help"]).stdout.splitlines())) <= 80, command


def complete(*words):
    script = ('. "$0"; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1));'
              '_vmtier "$1" "${@: -1}" "${@: -2:1}"; printf "%s\\n" "${COMPREPLY[@]}"')
    return run(["bash", "-c", script, ROOT / "data/vmtier.bash", VMTIER, *words]).stdout.split()


def test_completion_offers_commands_options_and_vms(harness):
    daemon = harness.daemon()
    NativeVm(harness, daemon, "db", mib=8)
    NativeVm(harness, daemon, "d$(id)", mib=8)
    assert complete("") == commands(VMTIER)
    assert complete("set", "db", "--p") == ["--prepare"]
    assert complete("set", "db", "--class", "") == ["lc", "be", "off"]
    assert complete("reclaim", "--json", "db", "") == ["all"]
    for option in (["--runtime-dir"], ["--runtime-dir", "="]):
        assert complete(*option, daemon.runtime_dir, "release", "d") == [r"d\$\(id\)", "db"]
