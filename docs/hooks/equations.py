"""Turns `$…$` and `$$…$$` into MathML, which a browser draws without any script."""

import html
import logging
import re

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError
from mkdocs.structure.pages import Page

log = logging.getLogger("mkdocs.equations")

# How the extension arithmatex marks an equation.
MARKED = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
# What the converter knows only under another name.
RESPELLED = {"{aligned}": "{align*}", r"\arg": r"\operatorname{arg}"}
# A browser would space the bars of an absolute value or a norm like those of "given".
BAR = re.compile(r'<mo(?![^>]*stretchy="true")[^>]*>(&#x0007C;|&#x02016;|\|)</mo>')


def on_page_content(content: str, page: Page, **_: object) -> str:
    def as_mathml(marked: re.Match[str]) -> str:
        latex, is_block = html.unescape(marked[2]).strip(), marked[1] == "div"
        respelled = re.sub("|".join(map(re.escape, RESPELLED)), lambda m: RESPELLED[m[0]], latex)
        try:
            mathml = convert(respelled, display="block" if is_block else "inline")
        except Exception as error:  # The converter's errors have no common class.
            raise PluginError(f"{page.file.src_uri}: {error!r} in {latex}") from None
        mathml = BAR.sub(r'<mo lspace="0" rspace="0" stretchy="false">\1</mo>', mathml)
        if unknown := re.search(r"\\[A-Za-z]+", mathml):
            log.warning("%s: %s is not known, in %s", page.file.src_uri, unknown[0], latex)
        return f'<div class="equation">{mathml}</div>' if is_block else mathml

    content = MARKED.sub(as_mathml, content)
    if "$$" in re.sub(r"<code.*?</code>", "", content, flags=re.S):
        log.warning("%s: an equation in $$ needs a blank line on each side", page.file.src_uri)
    return content
