"""Simulated counts, against a disc's analytic chords."""

import numpy as np
import pytest

import vardgpu as vg


def test_the_counts_are_poisson_about_the_chords():
    grid, geometry = vg.Grid((400, 400), 0.1), vg.ParallelBeam(np.arange(200) * 0.0157, columns=24)
    disc = 0.05 * (np.hypot(*grid.coordinates()) < 18)
    scan = vg.simulate(disc, geometry, grid, photons=500, device="cpu")
    expected = 500 * np.exp(-0.1 * np.sqrt(18**2 - (np.arange(24) - 11.5) ** 2))
    deviations = (scan.counts - expected) / np.sqrt(expected)
    assert (deviations.mean(), deviations.var()) == pytest.approx((0, 1), abs=0.06)
