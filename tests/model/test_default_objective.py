"""The defaults' objective, written out in float64, with every scanner term on."""

import numpy as np
import pytest
from reference import dense_matrix, relative_error

import vardgpu as vg
from vardgpu._backends import select
from vardgpu._model.ledger import Ledger
from vardgpu._model.likelihood import MOST_SHARPENING, SOFTENING
from vardgpu._plan.planning import plain_plan
from vardgpu._plan.problems import build_problem, build_solver
from vardgpu._plan.settings import Settings
from vardgpu._scan import source_of

VIEWS, COLUMNS, FLAT, STRENGTH = 9, 9, 400.0, 1.7
PLANE = vg.Grid((6, 6), 0.25)
TERMS = {"noise_scale": 1.8, "read_noise": 4.0, "hardening": 0.3, "scatter": 0.03, "stripes": 0.02}


def mixed(rays, amount):
    """(view, column, row), plus `amount` of its second difference across the detector."""
    return rays + amount * np.diff(np.pad(rays, ((0, 0), (1, 1), (0, 0)), "edge"), 2, axis=1)


class Bench:
    """A problem at a random state. Volumes are (y, x, z), and rays (view, column, row)."""

    def __init__(self, edges, rows, device):
        random, self.smooth = np.random.default_rng(rows), edges == "smooth"
        angles, scanner = random.uniform(0, 6.28, VIEWS), {"columns": COLUMNS, "pixel_size": 0.25}
        geometry, grid = vg.ParallelBeam(angles, rows=rows, **scanner), vg.Grid((rows, 6, 6), 0.25)
        self.inside = np.repeat(PLANE.mask()[..., None], rows, axis=2)
        self.m, self.v, known = random.uniform(0.01, 1, (3, 6, 6, rows)) * self.inside
        self.offsets = random.normal(0, 0.02, (COLUMNS, rows))
        counts = random.poisson(FLAT * random.uniform(0.2, 0.9, geometry.shape))
        flat = FLAT * (random.random(geometry.shape) > 0.05)

        settings = Settings.of({**TERMS, "edges": edges, "strength": STRENGTH})
        plan, source = (
            plain_plan(geometry, grid, settings),
            source_of(vg.Scan(counts, flat, geometry)),
        )
        self.backend = backend = select(device)
        self.problem = problem = build_problem(backend, source, plan, settings, Ledger(np.inf))
        build_solver(problem, geometry, settings)
        problem.add_known(backend.upload(known.astype(np.float32)), problem.projector)
        offsets = problem.likelihood.offsets
        self.precision = random.uniform(1e3, 1e4, self.offsets.shape)
        state = (problem.mean, problem.variance, offsets.values, offsets.precision)
        for array, values in zip(
            state, (self.m, self.v, self.offsets, self.precision), strict=True
        ):
            backend.write(array, values.reshape(array.shape))
        self.evaluation = problem.evaluate()
        problem.penalty.expand(problem.mean)

        order = problem.data.order
        phi = dense_matrix(vg.ParallelBeam(angles, **scanner), PLANE)
        self.phi, self.known = phi.reshape(VIEWS, COLUMNS, 6, 6)[order], known
        self.counts, self.present = (a[order].transpose(0, 2, 1) for a in (counts, flat > 0))
        self.information = self.get(problem.information) * problem.information_weight

    def get(self, array):
        return np.array(self.backend.download(array), float)

    def data(self, m, v, offsets):
        lines = np.einsum("vcyx,yxz->vcz", self.phi, m + self.known)
        p = mixed(lines, -MOST_SHARPENING * self.smooth) + offsets
        b, read = TERMS["hardening"], TERMS["read_noise"] ** 2
        mu, y = FLAT * ((1 + b * p) ** (-1 / b) + TERMS["scatter"]) + read, self.counts + read
        r = self.present * np.sign(y - mu) * np.sqrt(2 * (y * np.log(y / mu) - y + mu))
        misfit = np.sum(r * mixed(r, SOFTENING * self.smooth)) + np.sum(self.precision * offsets**2)
        return misfit / 2 / TERMS["noise_scale"] + STRENGTH * np.sum(self.information * v)

    def prior(self, m, v):
        """A γ takes the differences that start at its voxel, or their mean round a corner."""
        m, padded = (np.pad(a, ((0, 1), (0, 1), (0, 0))) for a in (m, v))
        first = 0.5 if self.smooth else 1.0

        def along(axis, values):
            ends = (np.delete(values, k, axis) for k in (-1, 0))
            return first * next(ends) + (1 - first) * next(ends)

        def squares(axis, m, v):
            return np.diff(m, axis=axis) ** 2 + np.delete(v, 0, axis) + np.delete(v, -1, axis)

        gamma = along(1, squares(0, m, padded)) + along(0, squares(1, m, padded))
        if m.shape[2] > 1:  # a copy of the top slice lies above it
            copied = (np.pad(a, ((0, 0), (0, 0), (0, 1)), "edge") for a in (m, padded))
            gamma += along(0, along(1, squares(2, *copied)))
        return STRENGTH / 2 * np.sum(1 + np.log(gamma[self.inside] / v[self.inside]))

    def objective(self, m, v, offsets):
        return self.data(m, v, offsets) + self.prior(m, v)


def differences(function, at, where):
    found = np.zeros(at.shape)
    for index in map(tuple, np.argwhere(where)):
        step = np.zeros(at.shape)
        step[index] = 1e-6
        found[index] = (function(at + step) - function(at - step)) / 2e-6
    return found


@pytest.mark.parametrize("rows", [1, 3])
@pytest.mark.parametrize("edges", ["smooth", "sharp"])
def test_the_objective_and_its_gradients(edges, rows, device):
    bench = Bench(edges, rows, device)
    problem, m, v, offsets = bench.problem, bench.m, bench.v, bench.offsets
    assert bench.evaluation.objective == pytest.approx(bench.objective(m, v, offsets), rel=1e-5)

    data = bench.get(problem.gradient) * problem.data_weight * bench.inside
    expected = differences(lambda x: bench.data(x, v, offsets), m, bench.inside)
    assert relative_error(data, expected) < 1e-4
    expected = differences(lambda x: bench.prior(x, v), m, bench.inside)
    assert relative_error(STRENGTH * bench.get(problem.penalty.gradient), expected) < 1e-4

    slope = bench.get(problem.likelihood.offsets.gradient)[0] + bench.precision * offsets
    expected = differences(lambda x: bench.objective(m, v, x), offsets, np.ones(offsets.shape))
    assert relative_error(slope * problem.data_weight, expected) < 1e-4
