"""The manual's links lead somewhere, and its plugins and settings are the declared ones."""

import json
import re
from pathlib import Path

import pytest

from rlslab import registry

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# These are described once for all, in their own words.
SHARED = {"lam", "p0", "theta0"}


def blocks(page):
    return re.findall(r"^```(python|sh)\n(.*?)^```", (ROOT / page).read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize("name", ["sign_lms", "capped_rls", "chirp", "worst_error"])
def test_the_plugins_on_the_page_are_the_tested_ones(name):
    source = (ROOT / "examples" / f"{name}.py").read_text("utf-8").split('"""\n\n', 1)[1]
    shown = blocks("docs/plugins.md") + blocks("docs/paper.md")
    assert ("python", source) in shown or ("python", f"# {name}.py\n{source}") in shown


@pytest.mark.parametrize(
    ("kind", "pages"), [("estimator", ["estimators.md"]), ("data", ["data.md", "signals.md"])]
)
def test_settings_tables_follow_the_declarations(kind, pages):
    text = "".join((ROOT / "docs" / page).read_text("utf-8") for page in pages)
    for name, plugin in registry.plugins(kind).items():
        if plugin.__module__.startswith("rlslab.") and name not in ("file", "arrays"):
            for key, setting in plugin.declared().items():
                default = json.dumps(setting.default).strip('"')
                assert key in SHARED or f"| `{key}` | {default} | {setting.help} |" in text


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        file = page.parent / target if target else page
        assert file.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text("utf-8"), re.M)
            assert anchor in {re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings}
