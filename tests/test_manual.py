"""The manual is true: its examples run, its links lead somewhere, and it leaves out no option.

The examples take minutes, so they run only with `-m examples`. A block that can't run here, for want of the reader's
own files, is fenced as "shell" or "py".
"""

import inspect
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import click
import pytest

import dtmgrid
from dtmgrid.cli import main

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
FENCE = re.compile(r"^( *)```([^\n]*)\n(.*?)^ *```", re.MULTILINE | re.DOTALL)

# Installing and checking are .ci/run's own work. Scripts that need outside data, or hours, are only asked for help.
PRELUDE = """
set -e
pip() { :; }; git() { :; }; pytest() { :; }; jupyter() { :; }
dtmgrid() { "$PYTHON" -m dtmgrid "$@"; }
dask() { "$PYTHON" -m dask "$@"; }
python() {
    case "$1" in
        benchmarks/*) "$PYTHON" "$1" --help ;;
        -m) "$PYTHON" -m "$2" --help ;;
        *) "$PYTHON" "$@" ;;
    esac
}
"""


def blocks(page, language):
    found = FENCE.findall(page.read_text(encoding="utf-8"))
    return [re.sub(f"(?m)^{indent}", "", code) for indent, fence, code in found if fence == language]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def run(command, folder):
    """What it leaves running in the background, such as a cluster, is ended with it."""
    environment = os.environ | {"PYTHON": sys.executable, "PYTHONPATH": str(ROOT), "MPLBACKEND": "agg"}
    with (folder / "log").open("w+") as log:
        process = subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log, start_new_session=True)
        try:
            process.wait(600)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
        log.seek(0)
        assert process.returncode == 0, log.read()[-3000:]


@pytest.mark.examples
@pytest.mark.skipif(sys.platform == "win32", reason="the examples are for a POSIX shell")
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "sh") + blocks(p, "python")], ids=lambda p: p.name)
def test_a_pages_examples_run_in_a_fresh_checkout(page, tmp_path):
    for folder in ("sample_data", "benchmarks", "qgis_plugin", "docs"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    # Chained by &&, a failure would not end the script.
    commands = "\n".join(blocks(page, "sh")).replace(" && ", "; ").replace("8786", str(free_port()))
    (tmp_path / "examples.py").write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    run(["bash", "-c", f"{PRELUDE}{commands}\npython examples.py"], tmp_path)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", FENCE.sub("", page.read_text(encoding="utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)", FENCE.sub("", page.read_text(encoding="utf-8")))
    targets = [(page.parent / path if path else page, anchor) for path, anchor in links]
    assert not [
        (path, anchor) for path, anchor in targets if not path.exists() or (anchor and anchor not in anchors(path))
    ]


def test_every_option_is_in_the_manual():
    told = set(re.findall(r"(?<![\w-])--?[\w-]+", " ".join(page.read_text(encoding="utf-8") for page in PAGES)))
    options = [one for command in main.commands.values() for one in command.params if isinstance(one, click.Option)]
    assert not [option.opts for option in options if told.isdisjoint(option.opts)]


def test_every_public_function_has_an_example():
    functions = filter(inspect.isfunction, (getattr(dtmgrid, name) for name in dtmgrid.__all__))
    assert not [function.__name__ for function in functions if ">>>" not in function.__doc__]
