"""Runs the examples in the README and the manual, and checks that they cover the interface."""

import inspect
import re
import shlex
from pathlib import Path

import pytest
from click.testing import CliRunner
from detector import record, write_exchange

import vardgpu as vg
from vardgpu._cli import main
from vardgpu._formats.options import NAMES

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda p: p.name
)
def test_python_examples(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    write_exchange("scan.h5", record(side=16, views=24))
    for text in blocks(page, "toml"):
        Path("scanner.toml").write_text(text)
    names = {}
    for block in blocks(page, "python"):
        if "import cupy" in block:
            request.getfixturevalue("machine")
        exec(block, names)
    assert any(isinstance(value, vg.Result | vg.Scan | vg.Projector) for value in names.values())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_parse_and_links_lead_somewhere(page):
    for line in "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines():
        if line.startswith("vardgpu "):
            name, *arguments = shlex.split(line, comments=True)[1:]
            main.commands[name].make_context(name, arguments)
    for target in re.findall(r"\]\(([^)#]+)[^)]*\)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_the_manual_names_the_whole_interface():
    text = "".join(page.read_text() for page in PAGES)
    arguments = [*inspect.signature(vg.reconstruct).parameters, *NAMES]
    assert [name for name in vg.__all__ if f"vg.{name}" not in text] == []
    assert [name for name in arguments if f"`{name}`" not in text] == []
    assert [name for name in main.commands if f"vardgpu {name}" not in text] == []
    assert CliRunner().invoke(main, ["recon", "--help"]).exit_code == 0
