"""What a release offered stays: its names, the order of its arguments, and its flags."""

import ast
import json
from pathlib import Path

import pytest
import surface
from click.testing import CliRunner

import vardgpu as vg
from vardgpu._cli import main

RELEASES = sorted(Path(__file__).parent.glob("surface-*.json"))


@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.stem)
def test_a_released_surface_is_kept(path):
    released, now = json.loads(path.read_text()), surface.describe()
    for name, members in released["members"].items():
        assert set(members) <= set(now["members"][name]), name
    for name, old in released["callables"].items():
        new = now["callables"][name]
        by_position = [p[0] for p in old if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert [p[0] for p in new[: len(by_position)]] == by_position, name
        kinds = {p[0]: p[1] for p in new}
        assert [p[0] for p in old if kinds.get(p[0]) != p[1]] == [], name
        needed = [{p[0] for p in ps if p[2] is None and "VAR" not in p[1]} for ps in (new, old)]
        assert needed[0] <= needed[1], name


def test_no_folder_uses_the_underscored_names_of_another():
    package, defined, used = Path(vg.__file__).parent, {}, []
    for path in package.rglob("*.py"):
        folder = path.relative_to(package).parts[0]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                defined.setdefault(folder, set()).add(node.name)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                defined.setdefault(folder, set()).add(node.id)
            elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                defined.setdefault(folder, set()).add(node.attr)
            elif isinstance(node, ast.Attribute):
                used.append((folder, node.attr))
            elif isinstance(node, ast.ImportFrom):
                used += [(folder, alias.name) for alias in node.names]
    private = [(folder, name) for folder, name in used if name[0] == "_" and name[-2:] != "__"]
    assert len(private) > 100
    assert [(folder, name) for folder, name in private if name not in defined[folder]] == []


def test_help_comes_in_groups_with_the_common_flags_first():
    text = CliRunner().invoke(main, ["recon", "--help"]).output
    assert text.count("vardgpu recon scan") == 2
    order = ["Common options:", "--output", "--center FLOAT", "Calibration:", "--gain", "--beta"]
    places = [text.index(word) for word in order]
    assert places == sorted(places)


def test_the_tests_mirror_the_package():
    folders = {path.parent.name[1:] for path in Path(vg.__file__).parent.glob("_*/__init__.py")}
    tested = {path.parent.name for path in Path(__file__).parents[1].glob("*/test_*.py")}
    assert tested - {"project"} == folders
