r"""LaTeX in labels, such as `$\lambda_1$`, for the terminal, the page and LaTeX itself.

Only labels and a study's own sentences can hold formulas: a `$` in a column's name is a dollar.
So `marked` sets them apart before they are joined to other text. The vocabulary is closed, which
is what makes a formula safe to pass to LaTeX. Anything else stays as it was typed.
"""

import html
import re
import textwrap
import unicodedata
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from rlslab.text import shortened
from rlslab.tracking.record import Sweep

_SIGNS = """times × pm ± mp ∓ div ÷ cdot · ast ∗ star ⋆ circ ∘ le ≤ leq ≤ ge ≥ geq ≥ ll ≪ gg ≫ ne ≠
neq ≠ approx ≈ sim ∼ simeq ≃ equiv ≡ propto ∝ in ∈ infty ∞ surd √ to → rightarrow → leftarrow ←
uparrow ↑ downarrow ↓ sum ∑ prod ∏ int ∫ partial ∂ nabla ∇ ell ℓ top ⊤ perp ⊥ prime ′ dagger †
dots … ldots … cdots ⋯ langle ⟨ rangle ⟩ mid ∣ | ‖ varepsilon ε varphi φ vartheta ϑ varrho ϱ"""
SYMBOLS: dict[str, str] = dict(re.findall(r"(\S+)\s(\S)", _SIGNS)) | {
    # Capitals that look Latin, and omicron, have no command.
    name.title() if letter.isupper() else name: letter
    for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"
    for name in [unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")]
}
"""The character of each command."""
COMMANDS = {sign: name for name, sign in reversed(SYMBOLS.items())}
_FUNCTIONS = ("min", "max", "log", "ln", "exp", "sin", "cos", "tan", "det", "lim", "arg", "sup")
_WORDS = SYMBOLS | {name: name for name in (*_FUNCTIONS, *"%#&_{}")} | {"!": ""}
_WORDS |= dict.fromkeys((*" ,;", "quad"), " ")
_ACCENTS = {"hat": "\u0302", "tilde": "\u0303", "bar": "\u0304", "dot": "\u0307", "vec": "\u20d7"}
_ACCENTS |= {"widehat": "\u0302", "widetilde": "\u0303", "overline": "\u0305", "ddot": "\u0308"}
_ACCENTS |= dict.fromkeys(("mathrm", "mathit", "mathbf", "mathsf", "mathtt", "mathcal"), "")
# The same in LaTeX without packages, or the nearest that it has.
_PORTABLE = {
    r"\\(text|textrm|operatorname)\{([^{}]*)\}": (
        lambda found: r"\mathrm{" + re.sub(r"(?<!\\) ", r"\\ ", found[2]) + "}"
    ),
    r"\\(boldsymbol|bm|mathbb)\b": lambda _: r"\mathbf",
    "~": lambda _: r"\ ",
    r"\\[dt]frac\b": lambda _: r"\frac",
    r"\\(left|right)\b": lambda _: "",
    r"([^ -~])(?=([A-Za-z])?)": (
        lambda found: rf"\{COMMANDS.get(found[1], 'unknown')}{' ' if found[2] else ''}"
    ),
}
_SCRIPTS = {
    "_": ("sub", "0123456789+-=()aehijklmnoprstuvx", "₀₁₂₃₄₅₆₇₈₉₊₋₌₍₎ₐₑₕᵢⱼₖₗₘₙₒₚᵣₛₜᵤᵥₓ"),
    "^": ("sup", "0123456789+-=()inT*′∘", "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻⁼⁽⁾ⁱⁿᵀ*′°"),
}
# Prices are no formula: without a command or an index, the dollars must enclose whole words.
_TYPED = re.compile(
    r"(?<![\\$])\$(?=[^$]*[\\_^])([^$]{1,150})\$|(?<![\w\\$])\$(?! )([^$]{1,150})(?<! )\$(?!\d)"
)
# Unicode reserves these two for a program's internal use.
_OPEN, _CLOSE = "\ufdd0", "\ufdd1"
_MARKED = re.compile(f"{_OPEN}([^{_OPEN}{_CLOSE}]*){_CLOSE}")


class Formula(NamedTuple):
    plain: str
    html: str
    """With no tags but <sub> and <sup>, which Plotly reads too."""
    latex: str = ""


def marked(sweep: Sweep) -> Sweep:
    """For `rendered`, which all that is written from this sweep must pass through."""
    return _reworded(sweep, _mark)


def in_plain_text(sweep: Sweep) -> Sweep:
    """With its formulas in Unicode, for a terminal."""
    return _reworded(sweep, lambda text: plain(_mark(text)))


def rendered(text: str, words: Callable[[str], str], formula: Callable[[Formula], str]) -> str:
    """Marked text, with one function applied to its formulas and another to the rest."""
    parts = []
    for place, part in enumerate(_MARKED.split(text)):
        found = _read(part) if place % 2 else None
        # Shortening a text may have cut a formula.
        typed = re.sub(f"[{_OPEN}{_CLOSE}]", "$", f"${part}$" if place % 2 else part)
        parts.append(formula(found) if found else words(typed))
    return "".join(parts)


def plain(text: str) -> str:
    return rendered(text, str, lambda formula: formula.plain)


def outside_formulas(text: str, change: Callable[[str], str]) -> str:
    return rendered(text, change, lambda formula: _OPEN + formula.latex[1:-1] + _CLOSE)


def folded(text: str, width: int, most_lines: int = 3) -> list[str]:
    """Marked text in lines that break between words, with each formula as wide as it prints."""
    formulas = (found[0] for found in _MARKED.finditer(text))
    blanked = _MARKED.sub(lambda found: _OPEN.ljust(len(plain(found[0])), _CLOSE), text)
    if len(blanked) > width * most_lines or _OPEN in _MARKED.sub("", text):
        blanked = plain(text)
    blanked = shortened(blanked, width * most_lines)
    blanked = blanked.replace(" = ", "\0=\0").replace("(log scale", "(log\0scale")
    lines = textwrap.wrap(blanked, width, break_long_words=False, break_on_hyphens=False) or [""]
    lines = [re.sub(f"{_OPEN}{_CLOSE}*", lambda _: next(formulas), line) for line in lines]
    return [line.replace("\0", " ") for line in lines]


def _reworded(sweep: Sweep, change: Callable[[str], str]) -> Sweep:
    def changed(owner: object, *names: str) -> dict[str, Any]:
        return {name: change(text) for name in names if (text := getattr(owner, name))}

    records = [replace(one, **changed(one, "label", "scenario")) for one in sweep.records]
    return replace(sweep, records=records, **changed(sweep, "title", "question", "finding"))


def _mark(text: str) -> str:
    return _TYPED.sub(lambda m: _OPEN + m[0][1:-1] + _CLOSE if _read(m[0][1:-1]) else m[0], text)


def _read(latex: str) -> Formula | None:
    """None for what LaTeX would refuse, and for what is not in the vocabulary."""
    for pattern, portable in _PORTABLE.items():
        latex = re.sub(pattern, portable, latex)
    tokens = ["}", *re.findall(r"\\[A-Za-z]+|\\?.", latex)[::-1]]
    try:
        found = _group(tokens)
    except (ValueError, IndexError):
        return None
    return None if tokens or not found.plain.strip() else found._replace(latex=f"${latex}$")


def _group(tokens: list[str]) -> Formula:
    """Takes tokens from the end of the list, up to the closing brace."""
    parts: list[Formula] = []
    scripts: list[str] = []
    while (token := tokens.pop()) != "}":
        if token in "_^'":
            # LaTeX refuses a second index of one kind, and a prime is an upper one.
            if token.replace("'", "^") in scripts:
                raise ValueError(token)
            scripts.append(token if token != "'" or tokens[-1] in "^'" else "^")
            parts.append(Formula("′", "′") if token == "'" else _script(token, tokens))
        else:
            scripts = scripts if token == " " else []
            parts.append(_atom(token, tokens))
    return Formula("".join(part.plain for part in parts), "".join(part.html for part in parts))


def _argument(tokens: list[str], is_index: bool = False) -> Formula:
    while (token := tokens.pop()) == " ":
        pass
    # Without braces, LaTeX takes only a command that is one symbol or, as an index, a font.
    is_symbol = SYMBOLS.get(token[1:], "…") not in "≠…⋯√∫"
    if token[1:] and not (is_symbol or (is_index and token.startswith(r"\math"))):
        raise ValueError(token)
    return _atom(token, tokens)


def _atom(token: str, tokens: list[str]) -> Formula:
    command = token[1:]
    if token == "{":
        return _group(tokens)
    if command in _ACCENTS:
        inner = _argument(tokens)
        return Formula(inner.plain + _ACCENTS[command], inner.html + _ACCENTS[command])
    if command == "frac":
        above, below = _enclosed(_argument(tokens)), _enclosed(_argument(tokens))
        return Formula(f"{above.plain}/{below.plain}", f"{above.html}/{below.html}")
    if command == "sqrt" and tokens[-1] == "{":
        inner = _enclosed(_argument(tokens))
        return Formula(f"√{inner.plain}", f"√{inner.html}")
    if command not in _WORDS and not re.fullmatch(r"[A-Za-z0-9 +\-*/=<>()\[\]|.,:;!?]", token):
        raise ValueError(token)
    text = _WORDS.get(command, token)
    return Formula(text, html.escape(text.replace("-", "−"), quote=False))


def _script(kind: str, tokens: list[str]) -> Formula:
    (tag, usual, small), index = _SCRIPTS[kind], _argument(tokens, is_index=True)
    fits = set(index.plain) <= set(usual)
    text = index.plain.translate(str.maketrans(usual, small))
    return Formula(text if fits else kind + _enclosed(index).plain, f"<{tag}>{index.html}</{tag}>")


def _enclosed(part: Formula) -> Formula:
    is_single = len(part.plain) == 1 or re.fullmatch(r"[\w.]+", part.plain)
    return part if is_single else Formula(f"({part.plain})", f"({part.html})")
