# SPDX-License-Identifier: GPL-2.0-or-later
"""Prints a benchmark's figures and writes build/bench/NAME.json."""

import json
import math
import os
import platform
import statistics
from pathlib import Path
from typing import Any, Optional, Sequence, Union

from .paired import interval

FORMAT_VERSION = 1
OUTPUT = Path(__file__).resolve().parents[2] / "build/bench"

# One figure, or one for each run.
Runs = Union[float, Sequence[float]]


def _format_cell(value: object) -> str:
    if value is None:
        return "-"
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def format_table(headings: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """The first column is aligned to the left, the others to the right."""
    lines = [list(headings), *([_format_cell(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines)]
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]).rstrip()
        for line in lines)


def _as_list(runs: Runs) -> list[float]:
    values = [runs] if isinstance(runs, (int, float)) else list(runs)
    if not values or not all(map(math.isfinite, values)):
        raise ValueError(f"a figure needs one or more finite values, not {values}")
    return values


def _verdict(figure: dict[str, Any]) -> list[str]:
    ratio = math.nan if figure["ratio"] is None else figure["ratio"]
    if "at_most" in figure:
        target, met = f"<= {figure['at_most']:g}", ratio <= figure["at_most"]
    elif "at_least" in figure:
        target, met = f">= {figure['at_least']:g}", ratio >= figure["at_least"]
    else:
        return ["", ""]
    return [target, "met" if met else "MISSED"]


class Report:
    def __init__(self, name: str) -> None:
        self.name = name
        self.figures: dict[str, dict[str, Any]] = {}
        # Whatever else belongs in the file, such as settings and figures that have no peer.
        self.details: dict[str, Any] = {}

    def add(self, key: str, ours: Runs, peer: Runs, unit: str, *, runs: Optional[int] = None,
            at_most: Optional[float] = None, at_least: Optional[float] = None) -> None:
        """Of several runs, the median counts. at_most and at_least are targets for ours / peer."""
        ours_runs, peer_runs = _as_list(ours), _as_list(peer)
        ours, peer = statistics.median(ours_runs), statistics.median(peer_runs)
        figure: dict[str, Any] = {"ours": ours, "peer": peer,
                                  "ratio": ours / peer if peer else None,
                                  "unit": unit, "runs": runs or len(ours_runs)}
        if len(ours_runs) > 1:
            figure.update(ours_runs=ours_runs, peer_runs=peer_runs)
        if at_most is not None:
            figure["at_most"] = at_most
        if at_least is not None:
            figure["at_least"] = at_least
        self.figures[key] = figure

    def add_pairs(self, key: str, ours: Sequence[float], peer: Sequence[float], unit: str, *,
                  at_most: Optional[float] = None, at_least: Optional[float] = None) -> None:
        """ours[i] was measured next to peer[i]. Geometric means count, and get an interval."""
        self.add(key, statistics.geometric_mean(ours), statistics.geometric_mean(peer), unit,
                 runs=len(ours), at_most=at_most, at_least=at_least)
        self.figures[key].update(ours_runs=ours, peer_runs=peer, interval=interval(ours, peer))

    def finish(self, directory: Path = OUTPUT) -> Path:
        """Prints the table, and returns the file that it wrote."""
        columns = ["ours", "peer", "unit", "ratio", "runs"]
        print(format_table(["figure", *columns, "target", ""],
                           [[key, *(figure[column] for column in columns), *_verdict(figure)]
                            for key, figure in self.figures.items()]))
        for key, figure in self.figures.items():
            if "interval" in figure and figure["runs"] > 1:
                print("{}: 95% interval {:.2f} to {:.2f}".format(key, *figure["interval"]))
        directory.mkdir(parents=True, exist_ok=True)
        path = directory / f"{self.name}.json"
        path.write_text(json.dumps({
            "version": FORMAT_VERSION,
            "host": {"kernel": platform.release(), "cpus": os.cpu_count()},
            "figures": self.figures,
            "details": self.details}, indent=2, allow_nan=False) + "\n")
        print(f"\nWritten to {path}")
        return path
