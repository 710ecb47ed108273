"""The manual's examples run, its links lead somewhere, and its settings are the declared ones."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

from rlslab import registry

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# These are described once for all, in their own words.
SHARED = {"lam", "p0", "theta0"}


def blocks(page):
    return re.findall(r"^```(python|sh)\n(.*?)^```", (ROOT / page).read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        *(f"docs/{name}.md" for name in ("data", "library", "migrating", "reports", "uncertainty")),
        *(f"docs/{name}.md" for name in ("groups", "intervals", "smoothing")),
    ],
)
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples, namespace = [code for kind, code in blocks(page) if kind == "python"], {}
    assert examples
    for code in examples:
        exec(code, namespace)


def test_the_laboratorys_examples_in_a_notebook(tmp_path):
    cells = [code for kind, code in blocks("docs/laboratory.md") if kind == "python"]
    assert len([line for line in cells[0].splitlines() if line]) == 5
    make_log = blocks("docs/walkthrough.md")[0][1]
    notebook = nbformat.v4.new_notebook(cells=[*map(nbformat.v4.new_code_cell, [make_log, *cells])])
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()

    def shown(cell):
        return [kind for output in cell.outputs for kind in output.get("data", ())]

    assert "text/html" in shown(notebook.cells[1])
    assert [shown(notebook.cells[i]).count("image/png") for i in (1, 3)] == [1, 1]


def test_the_walk_from_a_file_to_a_running_estimator(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    namespace, printed = {}, []
    pages = (f"docs/{name}.md" for name in ("walkthrough", "identify", "models"))
    for kind, code in (block for page in pages for block in blocks(page)):
        if kind == "python":
            exec(code, namespace)
        else:
            printed.append(subprocess.check_output(["sh", "-ec", code], text=True))
    equation = re.search(r"^speed\(t\) = .*", printed[0], re.M)[0]
    assert equation in (ROOT / "docs/walkthrough.md").read_text("utf-8")


@pytest.mark.parametrize("name", ["sign_lms", "capped_rls", "chirp"])
def test_the_plugins_on_the_page_are_the_tested_ones(name):
    source = (ROOT / "examples" / f"{name}.py").read_text("utf-8").split('"""\n\n', 1)[1]
    assert ("python", source) in blocks("docs/plugins.md")


@pytest.mark.parametrize(("kind", "page"), [("estimator", "estimators.md"), ("data", "data.md")])
def test_settings_tables_follow_the_declarations(kind, page):
    text = (ROOT / "docs" / page).read_text("utf-8")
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
