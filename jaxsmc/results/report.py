"""A self-contained HTML report: no script, and nothing fetched."""

import base64
import html
import io
import warnings

from jaxsmc.results import tables
from jaxsmc.results.checks import Checks
from jaxsmc.results.estimate import Estimate
from jaxsmc.results.plots import plot
from jaxsmc.version import __version__

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; }
body { max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
h2 { margin: 2rem 0 .3rem; border-bottom: 1px solid #ddd; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; display: block; overflow-x: auto; }
th, td { padding: .2rem .8rem; text-align: right; border-bottom: 1px solid #eee; }
th:first-child, td:first-child { text-align: left; }
img { max-width: 100%; height: auto; }
.warning { background: #fff4e0; border-left: 4px solid #e08a00; padding: .4rem .8rem; }
"""
_FIGURES = {
    "marginals": ("Posterior against prior", "A posterior that follows its prior has learnt little from the data."),
    "pairs": ("Pairs", "A narrow ridge means that only a combination of two parameters is identified."),
    "data": ("Data", "The columns that the model reads."),
    "states": ("Hidden states", "Each species at each row, given the rows up to it."),
    "history": ("Learning", "The mean ± 2 sd after each row. A jump marks a surprising row."),
    "effort": ("Effort", "The simulations spent on each row of the Liu-West pass, and the sample size reached."),
}


def _image(estimate: Estimate, kind: str, description: str) -> str:
    image, figure = io.BytesIO(), plot(estimate, kind)
    with warnings.catch_warnings(action="ignore"):  # a name may use a letter that the font lacks
        figure.savefig(image, format="png", dpi=130)
    source = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="{description}" width="{round(figure.get_figwidth() * 88)}" src="data:image/png;base64,{source}">'


def report(estimate: Estimate, checks: Checks) -> str:
    title = html.escape("Posterior for " + ", ".join(dict.fromkeys(table.source for table in estimate.data)))
    settings = [[name, value] for name, value in estimate.settings.items() if value is not None and name != "steering"]
    settings += [["seed", (estimate.seed[0] << 32) + estimate.seed[1]], ["jaxsmc", __version__]]
    parts = [
        f"<h1>{title}</h1>",
        *(f'<p class="warning">{html.escape(text)}</p>' for text in estimate.warnings),
        estimate.summary()._repr_html_(),
        f"<h2>Model</h2>{estimate.model._repr_html_()}",
        *(
            f"<h2>{heading}</h2><p>{note}</p>{_image(estimate, kind, heading)}"
            for kind, (heading, note) in _FIGURES.items()
        ),
        f"<h2>Predictive checks</h2>{checks._repr_html_()}",
        f"<h2>Settings</h2>{tables.as_html(['setting', 'value'], settings)}",
    ]
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, '
        f'initial-scale=1"><title>{title}</title><style>{_STYLE}</style>'
    )
    return f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n' + "\n".join(parts) + "\n</body></html>\n"
