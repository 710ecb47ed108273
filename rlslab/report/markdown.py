"""Tables as Markdown, in which users' text is never markup."""

import re
from collections.abc import Sequence

from rlslab.report.formulas import plain
from rlslab.report.text_tables import TextTable


def markdown_text(text: str) -> str:
    text = re.sub(r"[\\`*_\[\]|$~]", r"\\\g<0>", plain(text))
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def markdown_tables(tables: Sequence[TextTable]) -> str:
    lines = []
    for table in tables:
        layout = "|".join(":--" if column.is_text else "--:" for column in table.columns)
        rows = zip(*(column.texts for column in table.columns), strict=True)
        head, *body = (f"| {' | '.join(map(markdown_text, row))} |" for row in rows)
        lines += [f"## {table.title}", "", table.caption, "", head, f"|{layout}|", *body, ""]
    return "\n".join(lines)
