# SPDX-License-Identifier: GPL-2.0-or-later
"""A child that answers each line with a line of JSON."""

import contextlib
import json
import subprocess
from typing import Callable, Iterator

from tests.lib.base import Arguments

Figures = dict[str, float]
Ask = Callable[[str], Figures]


@contextlib.contextmanager
def converse(command: Arguments) -> Iterator[Ask]:
    with subprocess.Popen([str(word) for word in command], text=True, stdin=subprocess.PIPE,
                          stdout=subprocess.PIPE) as process:
        def ask(line: str) -> Figures:
            assert process.stdin and process.stdout
            print(line, file=process.stdin, flush=True)
            answer: Figures = json.loads(process.stdout.readline())
            return answer

        try:
            yield ask
        finally:
            process.kill()
