"""Figures for the report and for papers. Needs the extra lossnet[plot]."""

import math
import re
from pathlib import Path
from typing import Any

import matplotlib
import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, NullFormatter

from ...optim.vectors import Array
from ...results.folder import TRACE
from ...results.reading import read_columns
from ...results.result import Result
from ..runs import Run, grouped, middle

STYLE: Any = {
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "text.parse_math": False,  # a $ in a user's name is no formula
    "savefig.dpi": 200,
}
# Okabe and Ito's colours, which stay distinct for colour-blind readers.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000", "#999999")
MAX_DRAWN_NODES, MAX_TIMELINE_NODES = 3000, 60
_FLOOR = 1e-32


def style() -> Any:
    return matplotlib.rc_context(STYLE)


def save(figure: Figure, stem: Path) -> None:
    for kind in ("png", "svg", "pdf"):
        figure.savefig(f"{stem}.{kind}")


def colours_of(runs: list[Run]) -> dict[str, str]:
    names = dict.fromkeys(run.series for run in runs)
    return {name: COLOURS[k % len(COLOURS)] for k, name in enumerate(names)}


def _plain_log(axis: Any) -> None:
    """Label a logarithmic axis without mathtext, which is off."""
    digits = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")

    def text(value: float, _: int) -> str:
        power = round(math.log10(value))
        return f"{value:,.10g}" if -3 < power < 6 else "10" + str(power).translate(digits)

    axis.set_major_formatter(FuncFormatter(text))
    low, high = sorted(axis.get_view_interval())
    narrow = FuncFormatter(lambda v, _: f"{v:,.6g}" if f"{v:.0e}"[0] in "125" else "")
    axis.set_minor_formatter(narrow if high < 100 * low else NullFormatter())


def _band(curves: list[tuple[Array, Array]]) -> tuple[Array, Array, Array, Array]:
    """Times, then the least, median and greatest error. A run that has ended keeps its last."""
    end = max(times[-1] for times, _ in curves)
    grid = curves[0][0] if len(curves) == 1 else np.linspace(0, end, 600)
    logs = [
        np.interp(grid, t, np.log(np.nan_to_num(e, nan=1e300).clip(_FLOOR, 1e300)))
        for t, e in curves
    ]
    low, median, high = np.exp(np.percentile(logs, [0, 50, 100], axis=0))
    median[grid > middle([times[-1] for times, _ in curves])] = np.nan
    return grid, low, median, high


def draw_errors(axes: Axes, series: dict[str, list[Run]], colours: dict[str, str]) -> None:
    everyone = [run for runs in series.values() for run in runs]
    key = "units" if everyone[0].result.engine == "simulator" else "seconds"
    handles, ends = [], []
    for name, runs in series.items():
        curves = [
            (r.result.curve[key], r.result.curve["error"]) for r in runs if len(r.result.curve[key])
        ]
        if not curves:
            continue
        grid, low, median, high = _band(curves)
        ends.append(grid[-1])
        handles += axes.plot(grid, median, color=colours[name], label=name, lw=1.4)
        axes.fill_between(grid, low, high, color=colours[name], alpha=0.18, lw=0)
        twins = [
            (r.twin.curve["units"] * (r.result.time_unit or 0), r.twin.curve["error"])
            for r in runs
            if r.twin
        ]
        if twins:
            grid, _, median, _ = _band(twins)
            axes.plot(grid, median, color=colours[name], ls="--", lw=0.9)
    if any(run.twin for run in everyone):
        handles.append(Line2D([], [], color="0.3", ls="--", lw=0.9, label="simulated"))
    marks = [e for e in everyone[0].result.events if e["kind"] == "fault"][:12]
    for event in marks:
        axes.axvline(event[key], color="0.4", ls=":", lw=0.8)
        axes.annotate(event["text"], (event[key], 1), xycoords=("data", "axes fraction"), rotation=90,
                      xytext=(2, -2), textcoords="offset points", va="top", size=7, color="0.3")  # fmt: skip
    for run in everyone:
        for event in run.result.events:
            if event["kind"] in ("restart", "backoff"):
                axes.plot(event[key], 0.02, "^", color=colours[run.series], ms=4,
                          transform=axes.get_xaxis_transform())  # fmt: skip
    axes.set_yscale("log")
    if tol := everyone[0].result.tol:
        axes.axhline(tol, color="0.6", lw=0.6)
        axes.set_ylim(bottom=max(axes.get_ylim()[0], tol / 30))
    axes.set_xlim(0, 1.02 * max(ends, default=0) or 1)
    _plain_log(axes.yaxis)
    axes.set_xlabel("time (delay units)" if key == "units" else "wall-clock time (s)")
    axes.set_ylabel(
        "bound on the error" if everyone[0].result.error_is_bound else "relative squared error"
    )
    axes.legend(handles, [str(handle.get_label()) for handle in handles], loc="best", fontsize=8)


def error_figure(panels: dict[str, dict[str, list[Run]]], colours: dict[str, str]) -> Figure:
    """One panel for each setting, side by side."""
    figure = Figure((6.2 if len(panels) == 1 else 4.6 * len(panels), 3.5), layout="constrained")
    for axes, (title, series) in zip(
        figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True
    ):
        draw_errors(axes, series, colours)
        axes.set_title(title, size=9, wrap=True)
    return figure


def sweep_figure(runs: list[Run], option: str, colours: dict[str, str]) -> Figure:
    figure = Figure((6.2, 3.5), layout="constrained")
    axes = figure.add_subplot()
    settings = sorted(
        grouped(runs).values(), key=lambda s: next(iter(s.values()))[0].experiment[option]
    )
    handles = []
    for name, colour in colours.items():
        groups = [series[name] for series in settings if name in series]
        x = np.array([group[0].experiment[option] for group in groups])
        low, median, high = np.array(
            [[f([r.time for r in g]) for g in groups] for f in (min, middle, max)]
        )
        reached = np.isfinite(median)
        handles += axes.plot(x[reached], median[reached], "o-", color=colour, label=name, ms=4)
        axes.vlines(
            x[np.isfinite(high)],
            low[np.isfinite(high)],
            high[np.isfinite(high)],
            color=colour,
            lw=1,
        )
        if not reached.all():
            axes.plot(x[~reached], np.ones((~reached).sum()), "x", color=colour, clip_on=False,
                      transform=axes.get_xaxis_transform())  # fmt: skip
    if any(middle([r.time for r in g]) == math.inf for s in settings for g in s.values()):
        handles.append(Line2D([], [], color="0.3", marker="x", ls="", label="not reached"))
    if any(0 < run.time < math.inf for run in runs):
        axes.set_yscale("log")
        _plain_log(axes.yaxis)
    if option == "slowdown":
        axes.set_xscale("log")
        points = sorted({run.experiment[option] for run in runs})
        axes.set_xticks(points, [f"{point:g}" for point in points])
        axes.xaxis.minorticks_off()
    axes.set_xlabel("slowdown of a straggler" if option == "slowdown" else "share of stragglers")
    axes.set_ylabel(f"time to {runs[0].result.tol:g} ({runs[0].time_label})")
    axes.legend(handles, [str(handle.get_label()) for handle in handles], fontsize=8)
    return figure


def _layout(spec: str, nodes: int, edges: Array) -> Array:
    if match := re.fullmatch(r"(?:grid|torus):\d+x(\d+)", spec):
        row, column = np.divmod(np.arange(nodes), int(match[1]))
        return np.column_stack([column, -row]).astype(float)
    graph: nx.Graph[int] = nx.empty_graph(nodes)
    graph.add_edges_from(edges.astype(int).tolist())
    if spec.startswith(("cycle:", "complete:", "exponential:")):
        places = nx.circular_layout(graph)
    else:
        places = nx.kamada_kawai_layout(graph) if nodes <= 200 else nx.spring_layout(graph, seed=0)
    return np.array([places[k] for k in range(nodes)])


def graph_figure(run: Run) -> Figure | None:
    result = run.result
    assert result.folder is not None
    table = read_columns(result.folder / "edges.csv", ("i", "j", "achieved_rate"))
    rates, count = table["achieved_rate"], len(result.nodes)
    if not (rates > 0).any() or count > MAX_DRAWN_NODES:
        return None
    edges = np.column_stack([table["i"], table["j"]])
    places = _layout(str(run.experiment["graph"]), count, edges)
    figure = Figure((4.6, 3.8), layout="constrained")
    axes = figure.add_subplot(aspect="equal")
    least = rates[rates > 0].min()
    lines = LineCollection(
        list(places[edges.astype(int)]), array=np.where(rates > 0, rates, np.nan), linewidths=2.2,
        cmap=matplotlib.colormaps["viridis"].with_extremes(bad="0.85"),
        norm=LogNorm(least / 1.1, max(rates.max(), 3 * least)),
    )  # fmt: skip
    axes.add_collection(lines)
    delays = np.array([node.delay for node in result.nodes])
    slow, dead = delays > 2 * delays.min(), np.array([not node.alive for node in result.nodes])
    x, y = places.T
    size = min(45, 3000 / count)
    axes.scatter(x[~slow], y[~slow], s=size, c="white", edgecolors="0.3", linewidths=0.6, zorder=2)
    if slow.any():
        axes.scatter(
            x[slow], y[slow], s=1.5 * size, c="#D55E00", marker="s", zorder=3, label="straggler"
        )
    if dead.any():
        axes.scatter(x[dead], y[dead], s=2 * size, c="black", marker="x", zorder=4, label="gone")
    if slow.any() or dead.any():
        figure.legend(loc="outside lower left", ncols=2, fontsize=8)
    for node, place in zip(result.nodes if count <= 40 else (), places, strict=False):
        axes.annotate(node.name[:16], place, xytext=(4, 4), textcoords="offset points", size=6)
    axes.set_axis_off()
    axes.set_title(run.series, size=9)
    bar = figure.colorbar(lines, shrink=0.8, label=f"exchanges a {_unit_name(result)}")
    _plain_log(bar.ax.yaxis)
    return figure


def _unit_name(result: Result) -> str:
    return "ms" if result.time_unit == 0 else "unit"


def timeline_figure(run: Run) -> Figure | None:
    result = run.result
    assert result.folder is not None
    trace = read_columns(result.folder / "trace.csv", TRACE)
    shown = (trace["node"] < MAX_TIMELINE_NODES) & (trace["end"] > trace["start"])
    if not shown.any():
        return None
    node, peer, start, end = (trace[name][shown] for name in TRACE)
    count = min(len(result.nodes), MAX_TIMELINE_NODES)
    delays = np.array([n.delay for n in result.nodes])
    is_slow = delays > 2 * delays.min()
    slow = is_slow[node.astype(int)] | is_slow[peer.astype(int)]
    figure = Figure((4.6, 3.8), layout="constrained")
    axes = figure.add_subplot()
    for rows, colour, name in ((~slow, "#0072B2", "other"), (slow, "#D55E00", "with a straggler")):
        if rows.any():
            axes.hlines(node[rows], start[rows], end[rows], colour, lw=min(6, 150 / count),
                        label=name, rasterized=True)  # fmt: skip
    ticks = range(0, count, 1 + count // 25)
    axes.set_yticks(ticks, [result.nodes[k].name[:16] for k in ticks], size=6)
    axes.set(ylim=(count - 0.5, -0.5), xlim=(0, max(start.max(), end.min())), ylabel="node")
    axes.set_xlabel(f"time ({'ms' if result.time_unit == 0 else 'delay units'})")
    axes.set_title(run.series + f" (first {count} nodes)" * (count < len(result.nodes)), size=9)
    figure.legend(loc="outside lower left", ncols=2, fontsize=8)
    return figure
