# SPDX-License-Identifier: GPL-2.0-or-later
"""How much RAM there is, and what happens while it is measured."""

from dataclasses import dataclass

# As the client's `keys` command takes them.
ALL_KEYS = "0 1 100"


@dataclass(frozen=True)
class Phase:
    seconds: float
    keys: str = ALL_KEYS
    # A third VM starts, and takes this share of the RAM.
    newcomer: float = 0


@dataclass(frozen=True)
class Case:
    # The RAM holds so much of each guest.
    lc_share: float
    be_share: float
    phases: tuple[Phase, ...] = (Phase(15),)
    throttled: bool = True


# One start of the guests serves them all, in this order, in which the RAM never grows.
CASES = {
    "steady-150": Case(2 / 3, 2 / 3),
    "unthrottled": Case(2 / 3, 2 / 3, throttled=False),
    "shift": Case(2 / 3, 2 / 3, (Phase(6, "0 2 100"), Phase(6, "2 1 100"), Phase(6, "2 1 10"))),
    "arrival": Case(2 / 3, 2 / 3, (Phase(18, newcomer=0.25),)),
    # About what LC needs with its cold pages compressed, and nine tenths of BE.
    "loop": Case(0.45, 0.9),
    "steady-200": Case(1 / 2, 1 / 2),
}
