# SPDX-License-Identifier: GPL-2.0-or-later
"""The results as SVG."""

import statistics
from pathlib import Path
from typing import Any, Callable

import matplotlib
from matplotlib.figure import Figure

from bench.colocate.trial import Result

COLOURS = {"free": "#999999", "swap": "#d55e00", "tuned": "#cc79a7",
           "pager": "#0072b2", "kernel": "#56b4e9", "attached": "#009e73"}
LABELS = {"free": "no limit", "pager": "vmtier, pager", "kernel": "vmtier, kernel"}
PERCENTILES = (50, 90, 99, 99.9, 99.99)

Results = dict[str, list[Result]]


def _save(figure: Any, path: Path) -> None:
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "vmtier"}):
        figure.savefig(path, metadata={"Date": None, "Creator": None})


def _bars(axes: Any, results: Results, label: str, value: Callable[[Result], float]) -> None:
    for row, (name, runs) in enumerate(results.items()):
        values = [value(run) for run in runs]
        axes.barh(row, statistics.median(values), color=COLOURS[name])
        axes.plot(values, [row] * len(values), "k.", markersize=4)
    axes.set_yticks(range(len(results)), [LABELS.get(name, name) for name in results])
    axes.set_xlabel(label)
    axes.spines[["top", "right"]].set_visible(False)


def plot_summary(results: Results, title: str, path: Path) -> None:
    figure = Figure(figsize=(9, 3), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    _bars(left, results, "LC p99 latency, ms (lower is better)", lambda run: run.percentile(0.99))
    _bars(right, results, "BE million edges a second (higher is better)",
          lambda run: run.be_medges_per_s)
    left.invert_yaxis()
    figure.suptitle(f"{title}. Bars are medians, dots are runs.", fontsize=11)
    _save(figure, path)


def plot_tails(results: Results, title: str, path: Path) -> None:
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for name, runs in results.items():
        points = [[run.percentile(share / 100) for run in runs] for share in PERCENTILES]
        places = range(len(points))
        axes.plot(places, [statistics.median(point) for point in points], "o-",
                  color=COLOURS[name], label=LABELS.get(name, name))
        axes.fill_between(places, [min(point) for point in points],
                          [max(point) for point in points], color=COLOURS[name], alpha=0.12,
                          linewidth=0)
    axes.set_xticks(range(len(PERCENTILES)), [f"p{share}" for share in PERCENTILES])
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set_ylabel("LC latency, ms: median and range of runs")
    axes.set_title(title, fontsize=11)
    axes.legend()
    _save(figure, path)
