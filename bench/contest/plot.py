# SPDX-License-Identifier: GPL-2.0-or-later
"""The raw results as SVG: a panel for each measure, and in it a row of dots for each case."""

from pathlib import Path
from typing import Mapping

import matplotlib
from matplotlib.figure import Figure

from bench.contest.results import Measure, Raw, has_overrun

COLOURS = {"pager": "#0072b2", "kernel": "#009e73", "tuned": "#cc79a7", "default": "#d55e00",
           "swap": "#e69f00", "free": "#999999"}
LABELS = {"pager": "vmtier, pager", "kernel": "vmtier, kernel engine", "free": "no limit"}


def plot(raw: Raw, measures: Mapping[str, Measure], title: str, path: Path) -> None:
    names = [name for name in COLOURS if any(name in setups for setups in raw.values())]
    figure = Figure(figsize=(9, 1.6 + 0.45 * len(raw)), layout="constrained")
    panels = figure.subplots(1, len(measures), sharey=True, squeeze=False)[0]
    for axes, (label, measure) in zip(panels, measures.items()):
        for lane, name in enumerate(names):
            axes.plot([], [], "o", color=COLOURS[name], label=LABELS.get(name, name))
            for row, setups in enumerate(raw.values()):
                for run in setups.get(name, []):
                    axes.plot(measure(run), row + 0.6 * ((lane + 0.5) / len(names) - 0.5),
                              "x" if name != "free" and has_overrun(run) else "o",
                              color=COLOURS[name], markersize=5)
        for row in range(0, len(raw), 2):
            axes.axhspan(row - 0.5, row + 0.5, color="#f2f2f2", zorder=0)
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
        axes.set_xlabel(f"{label} (less is better)")
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].set_yticks(range(len(raw)), [*raw])
    panels[0].set_ylim(len(raw) - 0.5, -0.5)
    panels[-1].legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    figure.suptitle(f"{title}. A dot is a run; a cross has overrun its RAM.", fontsize=10)
    path.parent.mkdir(parents=True, exist_ok=True)
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "vmtier"}):
        figure.savefig(path, metadata={"Date": None, "Creator": None})
