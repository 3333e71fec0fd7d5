"""Self-contained HTML reports: no script, and nothing fetched."""

import base64
import html
import io
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxsmc.results import plots, tables
from jaxsmc.results.checks import Checks
from jaxsmc.results.estimate import Estimate
from jaxsmc.results.figures import BLUE, ORANGE, add_legend, make_panels, plain
from jaxsmc.results.maximum import MaximumEstimate
from jaxsmc.results.scores import Backtest
from jaxsmc.version import __version__

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; }
body { max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
h2 { margin: 2rem 0 .3rem; border-bottom: 1px solid #ddd; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; display: block; overflow-x: auto; }
th, td { padding: .2rem .8rem; text-align: right; border-bottom: 1px solid #eee; }
th:first-child, td:first-child { text-align: left; }
img { max-width: 100%; height: auto; }
.good, .warning, .bad { border-left: 4px solid; padding: .4rem .8rem; }
.good { background: #e9f5ea; border-color: #2e7d32; }
.warning { background: #fff4e0; border-color: #e08a00; }
.bad { background: #fdeaea; border-color: #c62828; }
"""
_MOST_NAMED = 30  # series along an axis


def _image(figure: Figure, description: str) -> str:
    image = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):  # a name may use a letter that the font lacks
        figure.savefig(image, format="png", dpi=130)
    source = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="{description}" width="{round(figure.get_figwidth() * 88)}" src="data:image/png;base64,{source}">'


def _section(heading: str, note: str, content: Figure | str) -> str:
    """Text in place of a figure says why there is none."""
    body = f"<p>{html.escape(content)}</p>" if isinstance(content, str) else f"<p>{note}</p>{_image(content, heading)}"
    return f"<h2>{heading}</h2>{body}"


def _page(title: str, parts: Sequence[str]) -> str:
    title = html.escape(title)
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, '
        f'initial-scale=1"><title>{title}</title><style>{_STYLE}</style>'
    )
    body = "\n".join([f"<h1>{title}</h1>", *parts])
    return f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n'


def _file_names(sources: Sequence[str]) -> str:
    return ", ".join(list(dict.fromkeys(re.split(r"[/\\]", source)[-1] for source in sources))[:4])


def verdict(estimate: Estimate, checks: Checks | None = None) -> tuple[str, str]:
    """A style and a sentence."""
    if not estimate.complete:
        return "bad", "The fit stopped early. These numbers cover only the rows before the one named below."
    if not estimate.reliable:
        return "bad", "Do not use these numbers. The first warning says why, and what to do."
    if checks is not None and checks.rows and not checks.passed:
        kind = "approximate" if estimate.approximate else "exact for the model"
        return "warning", f"This posterior is {kind}, but the model does not fit the data. See the one-step checks."
    if estimate.approximate:
        return "warning", "This posterior is approximate. No diagnostic speaks against it, but it may be biased."
    judged = "and passes its checks" if checks is not None and checks.rows else "but no row could be checked against it"
    return "good", f"This posterior is exact for the model, up to Monte Carlo error, {judged}."


def report(
    estimate: Estimate, fit: Figure | str, paths: Figure | str | None, checks: Checks | None, backtest: Backtest | None
) -> str:
    settings = [[name, value] for name, value in estimate.settings.items() if value is not None and name != "steering"]
    settings += [["seed", (estimate.seed[0] << 32) + estimate.seed[1]], ["jaxsmc", __version__]]
    stopped = [
        [f"paths that {what}", estimate.counts[name]]
        for name, what in (("capped", "met the event cap"), ("overflowed", "overflowed"))
    ]
    style, sentence = verdict(estimate, checks)
    parts = [
        f'<p class="{style}"><b>{sentence}</b></p>',
        *(f'<p class="warning">{html.escape(text)}</p>' for text in estimate.warnings),
        *(_backtest_parts(backtest) if backtest else []),
        estimate.summary()._repr_html_(),
        _section("The model against the data", "Data that keep outside the bands show where the model fails.", fit),
    ]
    if paths is not None:
        parts.append(_section("Hidden paths", "What went on, given all the data.", paths))
    if checks is not None:
        parts.append(f"<h2>One-step checks</h2>{checks._repr_html_()}")
    has_history = checks is not None and bool(estimate.steps) and not estimate.history_warnings
    sections = [
        (bool(estimate.model.own_names), "series", "Each series", "Its own values, drawn towards the population's."),
        (True, "marginals", "Posterior against prior", "A posterior that follows its prior has learnt little."),
        (len(estimate.model.parameters) > 1, "pairs", "Pairs", "A ridge means that only a combination is identified."),
        (has_history, "history", "Learning", "The mean ± 2 sd after each row. A jump marks a surprising row."),
    ]
    parts += [_section(heading, note, plots.PLOTS[kind](estimate)) for shown, kind, heading, note in sections if shown]
    parts += [
        f"<h2>Model</h2>{estimate.model._repr_html_()}",
        f"<h2>Settings and diagnostics</h2>{tables.as_html(['name', 'value'], settings + stopped)}",
    ]
    return _page(f"Posterior for {_file_names([table.source for table in estimate.data])}", parts)


def _backtest_parts(backtest: Backtest) -> list[str]:
    note = "Each forecast saw only the rows up to its origin. The evidence can prefer a model that forecasts worse."
    warned = [f'<p class="warning">{html.escape(text)}</p>' for text in backtest.warnings]
    return [_section("Past forecasts", note, backtest.plot()), backtest._repr_html_(), *warned, "<h2>The last fit</h2>"]


def maximum_report(maximum: MaximumEstimate, fit: Figure | str) -> str:
    style, sentence = "good", "This is the highest peak that was found, and it passes its checks."
    if not maximum.reliable:
        style, sentence = "bad", "Do not use these numbers. The first warning says why, and what to do."
    elif maximum.all_warnings:
        style, sentence = "warning", "This is the highest peak that was found. Read the warnings before you use it."
    parts = [
        f'<p class="{style}"><b>{sentence}</b></p>',
        *(f'<p class="warning">{html.escape(text)}</p>' for text in maximum.all_warnings),
        maximum.summary()._repr_html_(),
        _section("The model against the data", "Data that keep outside the bands show where the model fails.", fit),
        *(_section("Profile", html.escape(repr(profile)), profile.plot()) for profile in maximum.profiles.values()),
    ]
    if modes := [[mode["log_likelihood"], *mode["values"].values()] for mode in maximum.other_modes]:
        parts.append(f"<h2>Other modes</h2>{tables.as_html(['log likelihood', *maximum.values], modes)}")
    parts.append(f"<h2>Model</h2>{maximum.model._repr_html_()}")
    return _page(f"Maximum likelihood for {_file_names([table.source for table in maximum.data])}", parts)


def series_table(fits: Mapping[str, Estimate | str]) -> tuple[list[str], list[list[Any]]]:
    """A row for each series and parameter. Text in place of an estimate is the reason that it failed."""
    rows: list[list[Any]] = []
    for series, fit in fits.items():
        if isinstance(fit, str):
            rows.append([series, *[None] * 10, fit])
        else:
            extra = fit.method, str(fit.reliable).lower(), fit.log_evidence, None
            rows += [[series, name, *row.values(), *extra] for name, row in fit.summary().items()]
    return [
        "series",
        "parameter",
        "mean",
        "sd",
        "q025",
        "q500",
        "q975",
        "mcse",
        "method",
        "reliable",
        "log_evidence",
        "error",
    ], rows


def series_report(source: str, fits: Mapping[str, Estimate | str]) -> str:
    """Separate fits of many series, side by side."""
    fitted = {name: fit for name, fit in fits.items() if not isinstance(fit, str)}
    summaries, doubtful = (
        [fit.summary() for fit in fitted.values()],
        np.array([not fit.reliable for fit in fitted.values()]),
    )
    troubles = [
        (name, fit if isinstance(fit, str) else fit.warnings[0])
        for name, fit in fits.items()
        if isinstance(fit, str) or not fit.reliable
    ]
    sentence = f"Of {len(fits)} series, {len(fits) - len(fitted)} failed and {doubtful.sum()} should not be used."
    parts = [f'<p class="{"bad" if troubles else "good"}"><b>{sentence}</b></p>']
    parts += [f'<p class="warning">{html.escape(f"Series {name}: {text}")}</p>' for name, text in troubles]
    if fitted:
        figure, panels = make_panels(list(summaries[0]), "series")
        for axes, name in zip(panels, summaries[0]):
            low, middle, high = np.array(
                [[summary[name][key] for key in ("q025", "q500", "q975")] for summary in summaries]
            ).T
            for chosen, colour, label in (
                (~doubtful, BLUE, "median and 95% interval"),
                (doubtful, ORANGE, "unreliable"),
            ):
                if chosen.any():
                    axes.vlines(np.flatnonzero(chosen), low[chosen], high[chosen], color=colour, alpha=0.5)
                    axes.plot(np.flatnonzero(chosen), middle[chosen], "o", color=colour, markersize=3, label=label)
            if len(fitted) <= _MOST_NAMED:
                axes.set_xticks(
                    range(len(fitted)), [plain(label[:12]) for label in fitted], rotation=90, fontsize="x-small"
                )
        add_legend(figure)
        parts.append(_section("Across the series", "Each was fitted by itself.", figure))
    header, rows = series_table(fitted)
    parts.append(f"<h2>All estimates</h2>{tables.as_html(header[:-1], [row[:-1] for row in rows])}")
    parts += [f"<h2>Model</h2>{fit.model._repr_html_()}" for fit in list(fitted.values())[:1]]
    return _page(f"Posteriors for {_file_names([source])}", parts)
