"""The pictures."""

import pytest
from scanners import SCANNERS

import vardgpu as vg


@pytest.mark.parametrize("name", ["parallel", "curved", "helix", "laminography"])
def test_geometries_are_drawn(name, tmp_path):
    figure = vg.plot_geometry(*SCANNERS[name], tmp_path / "geometry.png")
    assert (tmp_path / "geometry.png").read_bytes().startswith(b"\x89PNG")
    assert not figure.get_suptitle()


def test_an_impossible_geometry_is_drawn_with_its_fault():
    assert (
        "inside the grid" in vg.plot_geometry(SCANNERS["fan"][0], vg.Grid((80, 80))).get_suptitle()
    )
