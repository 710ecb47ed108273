"""Tables as LaTeX and as Markdown, in which users' text is never markup."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace

from rlslab.report.sheets import Sheet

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


def latex_tables(sheets: Sequence[Sheet]) -> str:
    lines = [r"% Needs \usepackage{booktabs} and \usepackage[T1]{fontenc}."]
    for full in sheets:
        sheet = replace(full, columns=[column for column in full.columns if not column.is_detail])
        layout = "".join("l" if column.is_text else "r" for column in sheet.columns)
        head, *body = (" & ".join(map(latex_text, row)) + r" \\" for row in _texts(sheet))
        lines += ["", f"% {sheet.title}. {sheet.caption}", rf"\begin{{tabular}}{{{layout}}}"]
        lines += [r"\toprule", head, r"\midrule", *body, r"\bottomrule", r"\end{tabular}"]
    return "\n".join(lines) + "\n"


def markdown_tables(sheets: Sequence[Sheet]) -> str:
    lines = []
    for sheet in sheets:
        layout = "|".join(":--" if column.is_text else "--:" for column in sheet.columns)
        head, *body = (f"| {' | '.join(map(markdown_text, row))} |" for row in _texts(sheet))
        lines += [f"## {sheet.title}", "", sheet.caption, "", head, f"|{layout}|", *body, ""]
    return "\n".join(lines)


def _texts(sheet: Sheet) -> list[list[str]]:
    head = [column.title for column in sheet.columns]
    return [head, *([cell.text for cell in row] for row in sheet.rows)]
