"""Every code block of every page runs, in the page's order and in a folder of its own.

A page's folder starts with the walk-through's `log.csv` and `later.csv`, and with `examples/`.
A block whose first line is a comment with a file's name is also saved under that name. A block of
output is marked `text`, and must be what the block before it printed, with `…` for anything that is
left out. A block without a language that `Reader` knows fails the test.
"""

import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import tomllib
from contextlib import ExitStack
from pathlib import Path
from subprocess import PIPE, STDOUT

import nbformat
import pytest
from markdown_it import MarkdownIt
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError

from rlslab import registry

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]

# What a test cannot afford, or what CI does anyway, is replaced by the nearest thing that it can.
STAND_INS = {
    r"^make ": f"make --dry-run --directory '{ROOT}' ",
    r"^(python -m )?pip install .*": ":",
    r"^python -m benchmarks.*": f"(cd '{ROOT}' && python -c 'import benchmarks.__main__')",
    r"^\. \.venv/bin/activate.*": ":",
    r"^logger \|": "cat later.csv |",
    r"submitit_slurm": "submitit_local",
    r"hydra\.launcher\.partition=\S+": "",
    r"seed=range\(\d+\)": "seed=range(2)",
    r"outputs/reports/NAME|(?<=reproduce )DIR": '"$(ls -dt outputs/reports/*/ | head -n 1)"',
}
# For pages that begin where a user already has results.
BEFOREHAND = {"storage.md": "python -m rlslab -m lambda=0.99,1 trials=2"}

RLSLAB = "python -m rlslab"
CODE = re.compile(r"^(.*\| *)?(python|rlslab|make|pip) |^import \w|^from \S+ import |^>>> ", re.M)


def blocks(text):
    """The language and the text of each code block, wherever and however it is set off."""
    tokens = MarkdownIt().parse(text)
    return [(t.info.strip(), t.content) for t in tokens if t.type in ("fence", "code_block")]


def assert_quoted(quote, printed):
    """Word for word and in order, wherever the lines break."""
    parts = (" ".join(part.split()) for part in quote.split("…"))
    whole_words = r"(?<![\w.])" + ".*".join(map(re.escape, parts)) + r"(?!\w)"
    assert re.search(whole_words, " ".join(printed.split())), f"{quote}\nis not in\n{printed}"


class Reader(ExitStack):
    """Follows a page with a shell and a notebook."""

    def __init__(self, rlslab):
        """`rlslab` has the words that stand for `python -m rlslab`."""
        super().__init__()
        self.rlslab = shlex.join(rlslab)
        self.notebook = None
        self.printed, self.shown = "", []

    def follow(self, text):
        for language, code in blocks(text):
            if named := re.match(r"# (\S+\.(py|ya?ml))\b", code):
                Path(named[1]).parent.mkdir(parents=True, exist_ok=True)
                Path(named[1]).write_text(code, "utf-8")
            take = getattr(self, f"take_{language}", None)
            assert take, f"Mark this block as sh, console, python, yaml or text:\n{code}"
            self.printed = self.printed if language == "text" else ""
            take(code)

    def take_text(self, output):
        assert not CODE.search(output), f"This is code, but is marked as text:\n{output}"
        assert not re.search(r"^\$ ", output, re.M), f"Mark this as console:\n{output}"
        assert_quoted(output, self.printed)

    def take_console(self, session):
        before, *parts = re.split(r"^\$ ((?:.*\\\n)*.*\n)", session, flags=re.M)
        assert not before, f"The first line does not start with '$ ':\n{session}"
        for command, output in zip(parts[::2], parts[1::2], strict=True):
            self.printed = ""
            self.take_sh(command)
            assert_quoted(output, self.printed)

    def take_sh(self, code):
        for pattern, stand_in in STAND_INS.items():
            code = re.sub(pattern, stand_in, code, flags=re.M)
        for part in re.split(r"^(.*rlslab ui\b.*)$", code, flags=re.M):
            if re.search(r"rlslab ui\b", part):
                self.start_and_stop(part)
            elif part.strip():
                command = ["bash", "-eo", "pipefail", "-c", part.replace(RLSLAB, self.rlslab)]
                done = subprocess.run(command, input="", stdout=PIPE, stderr=STDOUT, text=True)
                assert done.returncode == 0, part + done.stdout
                self.printed += re.sub(r"^Compiling .*\n", "", done.stdout, flags=re.M)

    def start_and_stop(self, command):
        options = {"stdout": PIPE, "text": True, "start_new_session": True}
        with subprocess.Popen(["bash", "-c", command], **options) as server:
            first_line = server.stdout.readline()
            os.killpg(server.pid, signal.SIGKILL)
        assert "http://" in first_line

    def take_python(self, code):
        if self.notebook is None:
            self.notebook = NotebookClient(nbformat.v4.new_notebook())
            self.enter_context(self.notebook.setup_kernel())
        calls = [f"{name}()" for name in re.findall(r"^def (test_\w+)", code, re.M)]
        cells = self.notebook.nb.cells
        cells.append(nbformat.v4.new_code_cell("\n".join([code, *calls])))
        outputs = self.notebook.execute_cell(cells[-1], len(cells) - 1).outputs
        self.printed += "".join(output.get("text", "") for output in outputs)
        self.shown.append([kind for output in outputs for kind in output.get("data", ())])

    def take_yaml(self, code):
        """An override file, an option of a config group, or else a study."""
        group = re.match(r"# \S*\b(estimator|data|tracking)/\S+\.yaml", code)
        if "# @package _global_" in code:
            file, choice = "experiment/shown.yaml", "+experiment=shown"
        elif group:
            file, choice = f"{group[1]}/shown.yaml", f"{group[1]}=shown"
        else:
            file, choice = "shown.yaml", "experiment=shown/shown.yaml"
        Path("shown", file).parent.mkdir(parents=True, exist_ok=True)
        Path("shown", file).write_text(code, "utf-8")
        self.take_sh(f"python -m rlslab --config-dir shown {choice} trials=2")

    def take_diagram(self, drawing):
        for path in re.findall(r"\b\w+(?:/\w*)?\.py\b|\b\w+/(?!\w)", drawing):
            assert (ROOT / "rlslab" / path).exists()

    def take_toml(self, code):
        assert list(tomllib.loads(code)["project"]["entry-points"]) == [registry.ENTRY_POINT_GROUP]

    def take_sql(self, code):
        """tests/stores/test_postgresql.py has a server, and runs those of storage.md on it."""


@pytest.fixture
def reader(tmp_path, monkeypatch, warm_command):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    shutil.copytree(ROOT / "examples", "examples")
    make_logs = blocks((ROOT / "docs/walkthrough.md").read_text("utf-8"))[0][1]
    exec(make_logs, {})
    with Reader(warm_command) as reader:
        yield reader


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p.read_text("utf-8"))], ids=lambda page: page.name
)
def test_page(page, reader, blank_database):
    text = page.read_text("utf-8")
    if page.name == "README.md":
        # As a new user meets it: each command loads all that it needs, and there is no store.
        reader.rlslab = RLSLAB
    else:
        Path("outputs").mkdir()
        shutil.copy(blank_database, "outputs")
    reader.take_sh(BEFOREHAND.get(page.name, ""))
    reader.follow(text)
    assert page.name == "storage.md" or "sql" not in dict(blocks(text))
    if page.name == "laboratory.md":
        assert len([line for line in blocks(text)[0][1].splitlines() if line]) == 5
        assert "text/html" in reader.shown[0]
        assert [reader.shown[i].count("image/png") for i in (0, 2)] == [1, 1]


@pytest.mark.parametrize(
    "text",
    [
        "```python\n1 / 0\n```",
        "- in a list\n\n  ~~~sh\n  false | cat\n  ~~~",
        "> ```console\n> $ false\n> ```",
        "```console\n$ echo 0.463\n0.638\n```",
        "```sh\necho 0.463\n```\n```text\n0.46\n```",
        "```sh\necho a b\n```\n```text\nb … a\n```",
        "```yaml\nno_such_key: 1\n```",
        "```text\npython -m rlslab\n```",
        "```py\nprint()\n```",
        "```\nunmarked: true\n```",
        "    indented = True",
    ],
)
def test_a_broken_or_mislabelled_block_is_noticed(text, reader):
    with pytest.raises((AssertionError, CellExecutionError)):
        reader.follow(text)
