"""Adding to a cached report what is one run's own: its id, what changed, and the history."""

from markupsafe import Markup

from ..run_folders.folder import RunFolder
from ..run_folders.history import Snapshot

_CHANGES = Markup('<details id="changes" open><summary>Since the last run, {}</summary><ul>{}</ul></details>')
_HISTORY = Markup(
    '<section id="history"><h2>History</h2><figure><img src="{}" alt="The gain and the rule over the runs">'
    "<figcaption>The last {} runs of this plan. They share most of their patients, so they do not confirm each other,"
    " and among many runs some will show a gain by chance.</figcaption></figure></section>"
)


def stamped(report: str, run: RunFolder, history: list[Snapshot]) -> str:
    """The report's HTML with its placeholders `<!--run-->`, `<!--changes-->` and `<!--history-->` filled."""
    manifest = run.manifest
    parts = {
        "run": f"Run {manifest.run_id}, on {manifest.started:%d %B %Y at %H:%M} UTC.",
        "changes": "",
        "history": "",
    }
    if manifest.previous:
        items = Markup().join(Markup("<li>{}</li>").format(line) for line in run.summary.changes)
        parts["changes"] = _CHANGES.format(manifest.previous.run_id, items)
    if history:
        from .history import history_figure  # brings matplotlib, which a rerun of the same data never needs

        parts["history"] = _HISTORY.format(history_figure(history, run.rule), len(history))
    for name, html in parts.items():
        report = report.replace(f"<!--{name}-->", html)
    return report
