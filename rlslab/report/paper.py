"""Tables as LaTeX and as Markdown, in which users' text is never markup."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace

from rlslab.report.text_tables import TextTable

_LATEX = {
    **{sign: "\\" + sign for sign in "#$%&_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\textquotedbl{}",
    "`": r"\textasciigrave{}",
    # At the start of a row these would be read as arguments of the line break before it.
    "[": "{[}",
    "*": "{*}",
    "–": "--",
    "…": r"\ldots{}",
    "×": r"$\times$",
    "±": r"$\pm$",
    "µ": r"$\mu$",
    "÷": r"$\div$",
    "\N{NO-BREAK SPACE}": "~",
    # pdfLaTeX has no Greek in text. Capitals that look Latin, and omicron, have no command.
    **{
        letter: f"$\\{name.title() if letter.isupper() else name}$"
        for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"
        for name in [unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")]
    },
}


def latex_text(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)


def markdown_text(text: str) -> str:
    text = re.sub(r"[\\`*_\[\]|$~]", r"\\\g<0>", text.replace("\N{SOFT HYPHEN}", ""))
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def latex_tables(tables: Sequence[TextTable]) -> str:
    lines = [r"% Needs \usepackage{booktabs} and \usepackage[T1]{fontenc}."]
    for full in tables:
        table = replace(full, columns=[column for column in full.columns if not column.is_detail])
        layout = "".join("l" if column.is_text else "r" for column in table.columns)
        head, *body = (" & ".join(map(latex_text, row)) + r" \\" for row in _texts(table))
        lines += ["", f"% {table.title}. {table.caption}", rf"\begin{{tabular}}{{{layout}}}"]
        lines += [r"\toprule", head, r"\midrule", *body, r"\bottomrule", r"\end{tabular}"]
    return "\n".join(lines) + "\n"


def markdown_tables(tables: Sequence[TextTable]) -> str:
    lines = []
    for table in tables:
        layout = "|".join(":--" if column.is_text else "--:" for column in table.columns)
        head, *body = (f"| {' | '.join(map(markdown_text, row))} |" for row in _texts(table))
        lines += [f"## {table.title}", "", table.caption, "", head, f"|{layout}|", *body, ""]
    return "\n".join(lines)


def _texts(table: TextTable) -> list[list[str]]:
    head = [column.title for column in table.columns]
    return [head, *([cell.text for cell in row] for row in table.rows)]
