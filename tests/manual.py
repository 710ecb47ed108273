"""The manual's measured figures, for the tests that hold them."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def table(page, *first_headings):
    """The rows of the table that begins with these headings, each as a list of its cells."""
    text = (ROOT / page).read_text("utf-8")
    start = re.escape(f"| {' | '.join(first_headings)} |")
    (body,) = re.findall(rf"^{start}.*\n.*\n((?:\|.*\n)+)", text, re.M)
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in body.splitlines()]


def figures(page, words):
    """The numbers that stand for each # in these words, wherever the lines break."""
    text = " ".join((ROOT / page).read_text("utf-8").split())
    (found,) = re.finditer(re.escape(words).replace(r"\#", r"(\d+(?:\.\d+)?)"), text)
    return [float(number) for number in found.groups()]
