"""The report: one offline HTML page, and its figures as files. Needs the extra lossnet[plot]."""

import base64
from importlib.resources import files
from pathlib import Path

import jinja2
from matplotlib.figure import Figure

from ...results.folder import replace_file, slug
from ..runs import Run, figure, grouped, summarise, summary_table
from . import figures

MAX_DETAILS = 6  # series whose graph and timeline are drawn


def _run_rows(runs: list[Run]) -> list[list[str]]:
    table = [["setting", "method", "seed", "status", "error", "time", "drift", "clocks", "CPU",
              "timer lag", "rate achieved / asked"]]  # fmt: skip
    for run in runs:
        result, clocks = run.result, run.result.clocks
        kept = "OVERLOADED" if result.overloaded else "kept" if "slip" in clocks else "–"
        asked = clocks.get("asked_rate")
        table.append(
            [
                run.setting,
                run.series,
                str(result.seed),
                result.status,
                figure(result.error),
                figure(run.time) + f" {run.time_label}" * result.converged,
                figure(result.drift),
                "virtual" if result.engine == "simulator" else kept,
                f"{clocks['cpu_load']:.0%}" if "cpu_load" in clocks else "–",
                f"{clocks['timer_lag'] * 1e3:.2f} ms" if "timer_lag" in clocks else "–",
                f"{figure(clocks.get('achieved_rate'))} / {figure(asked)}" if asked else "–",
            ]
        )
    return table


def _swept(runs: list[Run]) -> str | None:
    """The option to plot times against, if the settings differ in it alone."""
    settings = {run.setting for run in runs}
    for option in ("slowdown", "stragglers"):
        if len(settings) > 1 and settings == {
            f"{option} {run.experiment[option]:g}" for run in runs
        }:
            return option
    return None


def write_page(runs: list[Run], page: Path) -> None:
    folder = page.with_name(f"{page.stem}-figures")
    folder.mkdir(parents=True, exist_ok=True)

    def embed(drawn: Figure, name: str) -> dict[str, str]:
        figures.save(drawn, folder / name)
        return {
            "name": name,
            "svg": base64.b64encode((folder / f"{name}.svg").read_bytes()).decode(),
        }

    groups, colours = grouped(runs), figures.colours_of(runs)
    detailed = list(groups)[-1]
    with figures.style():
        errors = [
            embed(figures.error_figure({setting: series}, colours), f"error-{k}-{slug(setting)}")
            for k, (setting, series) in enumerate(groups.items(), 1)
        ]
        option = _swept(runs)
        sweep = (
            embed(figures.sweep_figure(runs, option, colours), f"time-by-{option}")
            if option
            else None
        )
        details = [
            embed(drawn, f"{kind}-{k}-{slug(name)}")
            for k, (name, group) in enumerate(list(groups[detailed].items())[:MAX_DETAILS], 1)
            for kind, draw in (("graph", figures.graph_figure), ("busy", figures.timeline_figure))
            if (drawn := draw(group[0])) is not None
        ]
    remarks = dict.fromkeys(
        f"{run.series} ({run.setting}, seed {run.result.seed}): {text}"
        for run in runs
        for text in (run.result.message, *run.result.warnings)
        if text
    )
    template = jinja2.Template(
        files(__package__).joinpath("page.html").read_text("utf-8"), autoescape=True
    )
    html = template.render(
        count=len(runs),
        overloaded=sum(run.result.overloaded for run in runs),
        measured=any(run.result.engine == "cluster" for run in runs),
        summary=summary_table(summarise(runs)),
        errors=errors,
        sweep=sweep,
        details=details,
        detailed=detailed,
        runs=_run_rows(runs),
        remarks=list(remarks),
        experiment=runs[0].experiment,
        folder=folder.name,
    )
    replace_file(page, html)
