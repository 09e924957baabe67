# SPDX-License-Identifier: GPL-2.0-or-later
"""Reads what programs offer their users: commands, flags, config keys and metrics."""

import re
import socket
import urllib.request
from pathlib import Path
from typing import Union

from .base import TIMEOUT, run

OPTION_SPEC = re.compile(r'\{"([\w-]+)",\s*"([\w-]+)",\s*OPTION_\w+,[^"]*?\),\s*("[^"]*"|\w+),')


def options_in_help(*command: Union[str, Path]) -> set[str]:
    return set(re.findall(r"^  (?:-., )?(--[\w-]+)", run([*command, "--help"]).stdout, re.M))


def commands(cli: Path) -> list[str]:
    listed = run([cli, "--help"]).stdout.partition("Commands:")[2].partition("Options:")[0]
    return re.findall(r"^  (\w+)", listed, re.M)


def config_defaults(root: Path) -> dict[tuple[str, str], str]:
    """By section and key, from the option tables in a tree of sources."""
    sources = "".join(path.read_text() for path in (root / "hostd").rglob("*.[ch]"))
    macros = dict(re.findall(r'^#define (\w+) +(".*")$', sources, re.M))
    return {(section, key): macros.get(default, default).strip('"')
            for section, key, default in OPTION_SPEC.findall(sources)}


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


def get(port: int, path: str) -> str:
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://127.0.0.1:{port}{path}", timeout=TIMEOUT) as response:
        return str(response.read().decode())
