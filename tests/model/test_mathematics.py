"""The kernels against the paper's formulas in float64, on small random problems."""

from dataclasses import dataclass

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import dense_matrix, difference_matrices, relative_error

import vardgpu as vg
from vardgpu._backends import select
from vardgpu._model.ledger import Ledger
from vardgpu._plan.planning import plain_plan
from vardgpu._plan.problems import build_problem
from vardgpu._plan.settings import Settings
from vardgpu._scan import source_of
from vardgpu._solvers.paper import PaperSolver

GRID = vg.Grid((6, 7), 0.2)
INSIDE = GRID.mask().ravel()
DIRECTIONS = [(1, 0), (0, 1), (1, -1)]
SEEDS = st.integers(0, 10_000)
VARIANTS = [
    "vard",
    "vard-complete",
    "vard-identity",
    "vard-sparse",
    "vard-strong",
    "l2",
    "map",
    "mle",
]


@dataclass
class Model:
    """The objective, written out. `psi` lists matrices whose rows j share γ j."""

    phi: np.ndarray
    counts: np.ndarray
    flat: float
    psi: list
    options: dict

    def __post_init__(self):
        self.method, self.strength = self.options["method"], self.options.get("strength", 1)
        self.rows = np.any([matrix.any(axis=1) for matrix in self.psi], axis=0)

    def expected(self, m, v):
        return self.flat * np.exp(-self.phi @ m + self.strength * self.phi**2 @ v / 2)

    def data(self, m, v):
        return self.counts @ self.phi @ m + self.expected(m, v).sum()

    def gamma(self, m, v):
        return sum((p @ m) ** 2 + p**2 @ v for p in self.psi) + self.options.get("epsilon", 0)

    def prior(self, m, v, gamma=None):
        if self.method == "map":
            t = np.abs(np.vstack(self.psi) @ m) / self.options["delta"]
            return self.options["beta"] * self.options["delta"] ** 2 * np.sum(t - np.log1p(t))
        if self.method == "mle":
            return 0
        best = self.gamma(m, v)[self.rows]
        gamma = best if gamma is None else gamma[self.rows]
        entropy = -np.log(v[INSIDE]).sum() if self.method == "vard" else 0
        return self.strength * (np.sum(best / gamma + np.log(gamma)) + entropy) / 2

    def objective(self, m, v, gamma=None):
        return self.data(m, v) + self.prior(m, v, gamma)


def random_problem(variant, seed):
    random = np.random.default_rng(seed)
    geometry = vg.FanBeam(
        random.uniform(0, 6.28, 12),
        columns=11,
        pixel_size=0.25,
        source_distance=4,
        detector_distance=3,
    )
    phi, flat = dense_matrix(geometry, GRID), 10 ** random.uniform(0.7, 3)
    counts = random.poisson(flat * np.exp(-phi @ random.uniform(0, 2, INSIDE.size).round()))
    boundary = ("free", "zero") if seed % 2 else ("zero", "zero")
    directions = DIRECTIONS[: 2 + (seed % 3 == 0)]
    psi = difference_matrices(GRID, directions, free=[0] if seed % 2 else [])
    options = {
        "method": "vard",
        "strength": 1,
        "prior": vg.OvercompletePrior(directions, boundary=boundary),
    }
    if variant == "vard-complete":
        options["prior"], psi = (
            vg.CompletePrior(directions, boundary=boundary),
            [sum(psi) / len(psi)],
        )
    elif variant == "vard-identity":
        options["prior"], psi = "identity", [np.diag(INSIDE * 1.0)]
    elif variant == "vard-sparse":
        psi = [p * random.uniform(0.5, 1.5, p.shape) for p in psi]
        options["prior"] = vg.SparsePrior(np.vstack(psi))
    elif variant == "vard-strong":
        options["strength"] = 3
    elif variant == "l2":
        options = {"method": "reweighted-l2", "epsilon": 0.05, "prior": options["prior"]}
    elif variant == "map":
        options = {"method": "map", "beta": 30, "delta": 0.1, "prior": options["prior"]}
    elif variant == "mle":
        options = {"method": "mle"}
    options |= {"reference_attenuation": 1, "pad": 1}
    return vg.Scan(counts.reshape(geometry.shape), flat, geometry), Model(
        phi, counts, flat, psi, options
    )


class Bench:
    """The paper's solver, held at a random state."""

    def __init__(self, variant, seed, device):
        scan, self.model = random_problem(variant, seed)
        options = Settings(solver="paper", **self.model.options)
        self.backend = select(device)
        plan = plain_plan(scan.geometry, GRID, options)
        self.problem = build_problem(self.backend, source_of(scan), plan, options, Ledger(np.inf))
        self.solver = PaperSolver(self.problem)
        self.solver.restore({"fresh": False})
        self.random = np.random.default_rng(seed)
        self.m, self.v = self.draw()
        for array, values in ((self.problem.mean, self.m), (self.problem.variance, self.v)):
            if array is not None:
                self.backend.write(array, values.reshape(array.shape))
        self.evaluation = self.problem.evaluate()
        if self.problem.penalty:
            self.problem.penalty.expand(self.problem.mean)

    def draw(self):
        m, v = self.random.uniform(0, 2, INSIDE.size), 10 ** self.random.uniform(-3, 0, INSIDE.size)
        return m * INSIDE, v * INSIDE * (self.model.method == "vard")

    def read(self, owner, name):
        array = getattr(owner, name, None)
        return (
            np.zeros(INSIDE.size)
            if array is None
            else self.backend.download(array).astype(float).ravel()
        )

    def surrogate(self, m, v):
        """By voxel, less its value at the state; from what the kernels computed."""
        problem, z, kappa = self.problem, self.solver._ray_sum, self.model.strength
        by = self.read(self.solver, "_back_counts")
        b, dm, dv = by - self.read(problem, "gradient"), m - self.m, v - self.v
        f, two_g, xi = (
            self.read(problem.penalty, name) for name in ("gradient", "curvature", "xi")
        )
        of_mean = by * dm + b / z * np.expm1(-z * dm) + kappa * (f * dm + two_g * dm**2 / 2)
        if self.model.method != "vard":
            return of_mean, 0 * dv
        log_ratio = np.log(np.where(INSIDE, v, 1) / np.where(INSIDE, self.v, 1))
        return of_mean, self.read(problem, "information") / z * np.expm1(kappa * z * dv) + kappa * (
            xi * dv - log_ratio
        ) / 2


@pytest.mark.parametrize("variant", VARIANTS)
@settings(max_examples=6)
@given(seed=SEEDS)
def test_objective_and_gradients_match_finite_differences(variant, device, seed):
    bench = Bench(variant, seed, device)
    model, problem, m, v = bench.model, bench.problem, bench.m, bench.v
    assert bench.evaluation.data == pytest.approx(model.data(m, v), rel=1e-5)
    assert bench.evaluation.prior_mean + bench.evaluation.prior_variance == pytest.approx(
        model.prior(m, v), abs=1e-3
    )
    steps = 1e-6 * np.eye(m.size)[INSIDE]
    slope = [(model.objective(m + step, v) - model.objective(m - step, v)) / 2e-6 for step in steps]
    found = bench.read(problem, "gradient") + model.strength * bench.read(
        problem.penalty, "gradient"
    )
    assert relative_error(found[INSIDE], slope) < 1e-4
    if model.method == "vard":
        slope = [
            (model.objective(m, v + step) - model.objective(m, v - step)) / 2e-6 for step in steps
        ]
        found = (bench.read(problem, "information") + bench.read(problem.penalty, "xi") / 2)[
            INSIDE
        ] - 0.5 / v[INSIDE]
        assert relative_error(model.strength * found, slope) < 1e-4


@pytest.mark.parametrize("variant", VARIANTS)
@given(seed=SEEDS)
def test_the_surrogate_touches_lies_above_and_is_descended(variant, seed):
    bench = Bench(variant, seed, "cpu")
    model, gamma = bench.model, bench.model.gamma(bench.m, bench.v)
    here = model.objective(bench.m, bench.v)
    for reach in (1, 0.1, 1e-4):
        m, v = (
            old + reach * (new - old)
            for old, new in zip((bench.m, bench.v), bench.draw(), strict=True)
        )
        gap = here + np.sum(bench.surrogate(m, v)) - model.objective(m, v, gamma)
        assert gap > -1e-6 * reach * abs(here)
    assert gap < 1e-5 * abs(here)

    before = {name: bench.read(bench.problem, name) for name in ("mean", "variance")}
    bench.solver.step()
    of_mean, of_variance = bench.surrogate(*(bench.read(bench.problem, name) for name in before))
    assert of_mean.max() <= 1e-4
    assert of_variance.max() <= 1e-4
    assert of_mean.sum() < 0


@settings(max_examples=5)
@given(seed=SEEDS)
def test_the_variance_step_finds_the_surrogates_minimum(device, seed):
    bench = Bench("vard", seed, device)
    z, information, xi = (
        bench.solver._ray_sum,
        bench.read(bench.problem, "information"),
        bench.read(bench.problem.penalty, "xi"),
    )
    bench.solver.step()
    for j in np.flatnonzero(INSIDE):
        exact = scipy.optimize.brentq(
            lambda v, j=j: information[j] * np.exp(z * (v - bench.v[j])) + xi[j] / 2 - 0.5 / v,
            1e-9,
            10,
        )
        assert bench.read(bench.problem, "variance")[j] == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("solver", ["paper", "fast"])
@pytest.mark.parametrize("variant", VARIANTS)
@settings(max_examples=5)
@given(seed=SEEDS)
def test_no_step_raises_the_objective(variant, solver, seed):
    scan, model = random_problem(variant, seed)
    result = vg.reconstruct(
        scan, GRID, solver=solver, max_passes=200, device="cpu", **model.options
    )
    assert np.diff(result.objective).max(initial=0) <= 1e-7 * np.abs(result.objective).max()
    assert sum(result.terms.values()) == pytest.approx(result.objective[-1])


@pytest.mark.parametrize("variant", [name for name in VARIANTS if name != "vard-strong"])
@settings(max_examples=2)
@given(seed=SEEDS)
def test_the_limit_satisfies_the_kkt_conditions(variant, seed):
    scan, model = random_problem(variant, seed)
    result = vg.reconstruct(
        scan, GRID, solver="paper", max_passes=2500, device="cpu", **model.options
    )
    m = result.mean.astype(float).ravel()
    v = 0 * m if result.std is None else result.std.astype(float).ravel() ** 2
    twice = (model.phi**2).T @ model.expected(m, v)
    steps = 1e-7 * np.eye(m.size)[INSIDE]
    slope = np.array(
        [(model.objective(m + step, v) - model.objective(m - step, v)) / 2e-7 for step in steps]
    )
    violation = np.where(m[INSIDE] > 0, slope, np.minimum(slope, 0)) / np.sqrt(twice[INSIDE])
    assert np.abs(violation).max() < 0.02
    assert result.kkt["mean"] == pytest.approx(np.sqrt(np.mean(violation**2)), abs=1e-3)
    if result.gamma is not None:
        gamma = np.where(model.rows, model.gamma(m, v), np.inf)
        assert relative_error(result.gamma.ravel()[model.rows], gamma[model.rows]) < 1e-4
    if result.std is not None:
        xi = sum((p**2).T @ (1 / gamma) for p in model.psi)
        assert np.abs(v * (twice + xi) - 1)[INSIDE].max() < 0.01
        assert result.kkt["variance"] < 0.01


@settings(max_examples=5)
@given(seed=SEEDS)
def test_the_expected_likelihood_matches_sampling(seed):
    bench = Bench("vard", seed, "cpu")
    draws = bench.m + np.sqrt(bench.v) * bench.random.normal(size=(20_000, bench.m.size))
    lines = np.vstack([draws, 2 * bench.m - draws]) @ bench.model.phi.T
    values = (
        (lines @ bench.model.counts + bench.model.flat * np.exp(-lines).sum(axis=1))
        .reshape(2, -1)
        .mean(axis=0)
    )
    margin = 5 * values.std() / np.sqrt(len(values))
    assert abs(bench.evaluation.data - values.mean()) < margin
    assert bench.evaluation.data - bench.model.data(bench.m, 0 * bench.v) > 3 * margin  # v matters


@pytest.mark.parametrize("seed", [0, 2])
def test_sbl_matches_a_dense_inverse(seed, monkeypatch):
    monkeypatch.setattr("vardgpu._solvers.sbl.ITERATIONS", 5)
    monkeypatch.setattr("vardgpu._solvers.sbl.PROBE_TOLERANCE", 1e-4)
    scan, model = random_problem("vard-complete", seed)
    options = {**model.options, "method": "sbl", "strength": "auto"}
    result = vg.reconstruct(scan, GRID, device="cpu", **options)
    phi, psi = model.phi[:, INSIDE], model.psi[0][INSIDE][:, INSIDE]
    weights, gamma = np.maximum(model.counts, 0.5), np.full(INSIDE.sum(), 100.0)
    for iteration in range(6):
        covariance = np.linalg.inv(phi.T * weights @ phi + psi.T / gamma @ psi)
        mean = covariance @ phi.T @ (weights * np.log(model.flat / weights))
        if iteration < 5:
            gamma = (psi @ mean) ** 2 + np.diag(psi @ covariance @ psi.T)
    assert relative_error(result.gamma.ravel()[INSIDE], gamma) < 2e-3
    assert relative_error(result.mean.ravel()[INSIDE], mean.clip(0)) < 2e-3
    assert relative_error(result.std.ravel()[INSIDE] ** 2, np.diag(covariance)) < 2e-3


def test_sbl_on_a_stack_matches_its_slices(monkeypatch):
    monkeypatch.setattr("vardgpu._solvers.sbl.ITERATIONS", 2)
    monkeypatch.setattr("vardgpu._solvers.sbl.PROBE_TOLERANCE", 1e-4)
    angles, grid = np.arange(12) * np.pi / 12, vg.Grid((2, 5, 5))
    truth = np.random.default_rng(0).random(grid.shape) / 5
    scan = vg.simulate(truth, vg.ParallelBeam(angles, columns=5, rows=2), grid, photons=1e3)
    options = {"method": "sbl", "prior": "identity", "probes": 125, "reference_attenuation": 0.1}
    options |= {"pad": 1, "device": "cpu"}
    stack = vg.reconstruct(scan, grid, **options)
    one = vg.reconstruct(
        vg.Scan(scan.counts[:, 1], 1e3, vg.ParallelBeam(angles, columns=5)), **options
    )
    assert relative_error(stack.mean[1], one.mean) < 2e-3
    assert relative_error(stack.std[1], one.std) < 2e-3


@pytest.mark.parametrize("boundary", [None, "zero", "free", ("zero", "free", "zero")])
def test_stencils_in_a_volume_match_their_matrix(boundary, device):
    grid, directions = (
        vg.Grid((3, 6, 5), support="box"),
        [(1, 0, 0), (0, 1, 0), (0, 0, 1), (-1, 0, 0)],
    )
    kinds = np.broadcast_to(boundary or ("free", "zero", "zero"), 3)
    expected = np.vstack(difference_matrices(grid, directions, np.flatnonzero(kinds == "free")))
    prior = vg.OvercompletePrior(directions, boundary=boundary)
    np.testing.assert_array_equal(prior.matrix(grid).toarray(), expected)
    geometry = vg.ParallelBeam(np.arange(8) * 0.4, columns=9, rows=3)
    scan = vg.simulate(
        np.random.default_rng(0).random(grid.shape) / 5, geometry, grid, photons=1e3, device="cpu"
    )
    one, other = (
        vg.reconstruct(scan, grid, prior=p, solver="paper", max_passes=20, device=device, pad=1)
        for p in (prior, vg.SparsePrior(expected))
    )
    for name in ("mean", "std", "gamma"):
        assert relative_error(getattr(one, name), getattr(other, name)) < 1e-4
