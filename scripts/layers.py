# SPDX-License-Identifier: GPL-2.0-or-later
"""Usage: layers.py HOSTD

Checks that the daemon's folders include only the folders below them.
"""

import re
import sys
from pathlib import Path
from typing import Iterator

# From the top down. A folder may use the layers after its own, but not the others in its layer.
LAYERS = [
    ["commands"],
    ["host"],
    ["vm"],
    ["tracker"],
    ["engine"],
    ["store", "policy", "sample", "notify", "virt"],
    ["control"],
    ["config"],
    ["daemon"],
    ["util"],
    ["vmtier"],  # include/vmtier, the wire formats
]
DEPTH = {folder: depth for depth, layer in enumerate(LAYERS) for folder in layer}
LOOSE_FILES = {"main.c", "meson.build"}
PRIVATE_HEADERS = {"internal.h", "private.h"}
INCLUDE = re.compile(r'\s*#\s*include\s*(?:"([^"]+)"|<([^>]+)>)')


def judge(source: Path, header: Path) -> str:
    """What is wrong with this include, or nothing. Both paths are relative to hostd."""
    user, used = source.parts[0], header.parts[0]
    if used not in DEPTH or ".." in header.parts:
        return "headers are named from hostd/, as in util/size.h"
    if header.name in PRIVATE_HEADERS and not source.is_relative_to(header.parent):
        return f"it is private to {header.parent}/"
    if used != user and DEPTH[used] <= DEPTH.get(user, -1):
        return f"{used}/ is not below {user}/; move what they share further down"
    return ""


def problems(hostd: Path) -> Iterator[str]:
    for entry in sorted(hostd.iterdir()):
        if entry.name not in (DEPTH if entry.is_dir() else LOOSE_FILES):
            yield f"{entry}: put files in a folder, and each folder in LAYERS in {__file__}"
    for path in sorted(hostd.rglob("*.[ch]")):
        for number, line in enumerate(path.read_text().splitlines(), 1):
            match = INCLUDE.match(line)
            header = match and (match[1] or (hostd / match[2]).exists() and match[2])
            if header and (problem := judge(path.relative_to(hostd), Path(header))):
                yield f"{path}:{number}: includes {header}, but {problem}"


def main() -> int:
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    found = list(problems(Path(sys.argv[1])))
    print("".join(f"{problem}\n" for problem in found), end="")
    return 1 if found else 0


if __name__ == "__main__":
    sys.exit(main())
