"""Where the solvers end, and how soon."""

import numpy as np
import pytest
from common import paper_experiment
from reference import relative_error
from scanners import paper_scanner, small_scan, solve

import vardgpu as vg


@pytest.fixture(scope="module")
def paper():
    geometry, grid = paper_scanner()
    truth = 0.019 * vg.phantom(grid)
    return vg.simulate(truth, geometry, grid, photons=1e4, device="cpu"), grid, truth


def test_the_papers_error_in_twelve_passes(paper):
    scan, grid, truth = paper
    result = solve(scan, grid, strength=1, max_passes=12)
    assert result.passes <= 12
    assert relative_error(result.mean, truth) == pytest.approx(0.0176, abs=0.001)


@pytest.mark.slow
def test_the_defaults_beat_the_papers_best_tuned_result(paper):
    scan, grid, truth = paper
    result = solve(scan, grid)
    assert result.converged
    assert result.passes <= 30
    assert relative_error(result.mean, truth) < 0.008
    assert not any(result.estimates[name] for name in ("stripes", "hardening", "outliers"))
    assert result.fit["chi_square"] == pytest.approx(1, abs=0.01)


def test_the_fast_solver_ends_where_the_papers_does():
    geometry, grid = paper_scanner(32)
    scan = vg.simulate(0.019 * vg.phantom(grid), geometry, grid, photons=1e5, device="cpu")
    fast, slow = (solve(scan, grid, strength=1, solver=solver) for solver in ("fast", "paper"))
    assert (slow.passes, len(slow.objective), slow.settings["strength"]) == (2000, 2000, 1)
    assert relative_error(fast.mean, slow.mean) < 0.005


@pytest.mark.parametrize("photons", [10, 1e3, 1e7])
@pytest.mark.parametrize("views", [16, 48])
def test_few_views_at_any_flux(views, photons):
    scan, grid, truth = small_scan(side=48, views=views, photons=photons)
    errors = {}
    for name, options in {"auto": {}, "one": {"strength": 1}, "fbp": {"method": "fbp"}}.items():
        result = solve(scan, grid, **options)
        assert result.converged
        errors[name] = relative_error(result.mean, truth)
    assert errors["one"] < 0.7 * errors["fbp"]
    assert errors["auto"] < errors["one"]


@pytest.mark.slow
def test_sbl_stays_sound_with_few_probes():
    scan, grid, truth = paper_experiment(1e3, 64)
    result = solve(scan, grid, method="sbl", probes=16, reference_attenuation=0.019)
    assert relative_error(result.mean, truth) < 0.07


@pytest.mark.parametrize("limit", [1, 2, 3, 10, 50, 90])
def test_max_passes_is_kept(limit):
    scan, grid, _ = small_scan()
    result = solve(scan, grid, max_passes=limit)
    assert result.passes <= limit
    assert np.isfinite(result.std).all()
