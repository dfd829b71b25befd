"""Results as tables, for a notebook."""

import html
import math
from collections.abc import Iterable, Sequence
from typing import Any


def html_table(header: Sequence[str], rows: Iterable[Sequence[object]], notices: Iterable[str] = ()) -> str:
    def line(tag: str, cells: Sequence[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(line("td", row) for row in rows)
    notes = "".join(f"<p><small>Note: {html.escape(notice)}.</small></p>" for notice in notices)
    return f"<table><thead>{line('th', header)}</thead><tbody>{body}</tbody></table>{notes}"


def strict(value: Any) -> Any:
    """Return the value as strict JSON data: arrays become lists, and a number that is not finite becomes null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: strict(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [strict(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
