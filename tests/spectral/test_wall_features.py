"""Walls with every other feature, on problems that have exact answers."""

import copy
import math
import pickle

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.optimize import brentq

import spectral_instanton as si

slow = pytest.mark.slow
ENDS = ["u(x=0) = 1", "u(x=2) = 3"]
# The rod with these ends: three sines lie below k = 5, and each has this weight at x = 0.7.
K = np.pi / 2 * np.arange(1, 4)
WEIGHTS = np.sin(0.7 * K) ** 2


def built_up(rates, duration=1.0):
    return -np.expm1(-2 * rates * duration) / (2 * rates)


def rod(text="dt(u) = lap(u) + eta", observable="u", points=16, calculus=None, **options):
    equation = si.equations([text, *ENDS], points=points, length=2.0, calculus=calculus)
    options = {"initial": "1 + x", "steps": "auto"} | options
    return si.Problem(equation, si.flat_band(5), si.observable(equation, observable, at=0.7), **options)


def require_gaussian(problem, mean, variance, tolerance=3e-4, **options):
    point = si.solve(problem, [mean + 2 * math.sqrt(variance)], **options)[0]
    assert point.status == "ok" and not point.warnings
    assert point.action == pytest.approx(2, rel=tolerance)
    assert point.log_prefactor == pytest.approx(-math.log(variance) / 2, abs=tolerance)
    return point


@pytest.mark.parametrize("steps", ["auto", 200])
def test_a_rod_has_its_variance(steps):
    require_gaussian(rod(steps=steps), 1.7, WEIGHTS @ built_up(K**2))


def test_a_band_that_ends_on_an_eigenvalue_holds_it_at_every_resolution():
    for points in (10, 16, 64):
        equation = si.equations(["dt(u) = lap(u) + eta", "u(x=0) = 0", "u(x=pi) = 0"], points=points, length=np.pi)
        assert si.Problem(equation, si.flat_band(3, k_min=2), "dx(u)").rank == 2


def test_a_forcing_beyond_the_resolved_eigenfunctions_is_a_finding():
    equation = rod(points=12).equation
    point = si.solve(si.Problem(equation, si.flat_band(13), "dx(u)", initial="1 + x", steps="auto"), [2])[0]
    assert any("of the forcing lies beyond the grid" in warning for warning in point.warnings)


def test_a_problem_between_walls_can_be_copied_and_pickled():
    problem = rod(steps=20)
    for other in (copy.deepcopy(problem), pickle.loads(pickle.dumps(problem))):
        assert other.replace(points=20).observe(np.zeros(20)) == pytest.approx(1.7)


@slow
@pytest.mark.parametrize("unit", [1e-7, 1e5])
def test_units_of_length_do_not_matter(unit):
    text = ["dt(u) = D*lap(u) + eta", "u(x=L) = 1", "L*dx(u)(x=3*L) = 1"]
    equation = si.equations(text, points="auto", length=2 * unit, origin=unit, parameters={"D": unit**2, "L": unit})
    observable = si.observable(equation, "L*dx(u)", at=unit)
    problem = si.Problem(equation, si.flat_band(5 / unit, amplitude=unit), observable, initial="x/L", steps="auto")
    k = np.pi / 2 * np.arange(0.5, 3)
    require_gaussian(problem, 1, k**2 @ built_up(k**2))


@slow
def test_a_random_start():
    variance = WEIGHTS @ (built_up(K**2, 0.2) + np.exp(-0.4 * K**2))
    require_gaussian(rod(random_initial=si.flat_band(5), duration=0.2), 1.7, variance)


@slow
def test_a_correlation_time_in_the_stationary_state():
    problem = rod(correlation_time=0.3, duration=math.inf, initial=None)
    require_gaussian(problem, 1.7, WEIGHTS @ (1 / (2 * K**2 * (1 + 0.3 * K**2))))


@slow
def test_a_time_integral():
    variances = [quad(lambda t, r=rate: (np.expm1(-r * t) / r) ** 2, 0, 1)[0] for rate in K**2]
    require_gaussian(rod(observable="integral(u)"), 1.7, WEIGHTS @ variances)


@slow
def test_a_noise_with_an_envelope():
    k = np.pi / 2 * np.arange(1, 120)
    x, weights = np.polynomial.legendre.leggauss(300)
    overlaps = (np.sin(np.outer(k, x + 1)) * (x + 1) * weights) @ np.sin(np.outer(x + 1, K))
    chi, probe = overlaps @ overlaps.T, np.sin(0.7 * k)
    variance = probe @ (chi * built_up(np.add.outer(k**2, k**2) / 2)) @ probe
    require_gaussian(rod("dt(u) = lap(u) + x*eta", points=20), 1.7, variance)


@slow
def test_a_complex_field_with_dispersion():
    text = ["dt(A) = (0.2 + 1j)*lap(A) + eta_1 + 1j*eta_2", "A(x=0) = 1j", "A(x=2) = 1j"]
    equation = si.equations(text, points=14, length=2.0, complex=["A"])
    problem = si.Problem(
        equation, si.flat_band(5), si.observable(equation, "imag(A)", at=0.7), initial="1j", steps="auto"
    )
    require_gaussian(problem, 1, WEIGHTS @ built_up(0.2 * K**2))


@slow
def test_a_string_passes_its_conditions_on_to_its_velocity():
    equation = si.equations(["dt(u) = v", "dt(v) = lap(u) - v + eta", *ENDS], points=14, length=2.0)
    observable = si.observable(equation, "u", at=0.7)
    problem = si.Problem(equation, si.flat_band(5), observable, initial={"u": "1 + x"}, steps="auto")
    variances = [quad(lambda t, k=k: expm(t * np.array([[0, 1], [-(k**2), -1]]))[0, 1] ** 2, 0, 1)[0] for k in K]
    require_gaussian(problem, 1.7, WEIGHTS @ variances)


@slow
def test_two_unknowns_with_different_conditions():
    """Only the constant is forced in v, and u follows it through the odd sines."""
    text = [
        "dt(u) = lap(u) + v",
        "dt(v) = lap(v) - v + eta",
        "u(x=0) = 0",
        "u(x=2) = 0",
        "dx(v)(x=0) = 0",
        "dx(v)(x=2) = 0",
    ]
    equation = si.equations(text, points="auto", length=2.0)
    problem = si.Problem(equation, si.flat_band(1, mean=True), "mean(u)", duration=math.inf, steps="auto")
    k = np.pi / 2 * np.arange(1, 400, 2)
    variance = quad(lambda t: (2 / k**2 @ ((np.exp(-t) - np.exp(-(k**2) * t)) / (k**2 - 1))) ** 2 / 2, 0, 40)[0]
    require_gaussian(problem, 0, variance)


@slow
def test_a_clamped_beam_is_forced_by_the_sines():
    conditions = [f"{term}(x={place}) = 0" for term in ("u", "dx(u)") for place in (0, 2)]
    equation = si.equations(["dt(u) = -dx(u, 4) + eta", *conditions], points=20, length=2.0)
    problem = si.Problem(equation, si.flat_band(2), si.observable(equation, "u", at=1.0), duration=0.1, steps="auto")
    # The one sine is even about the middle, and so are these modes of the beam.
    k = np.array([brentq(lambda k: np.tan(k) + np.tanh(k), (n - 0.49) * np.pi, n * np.pi) for n in range(1, 30)])
    x, weights = np.polynomial.legendre.leggauss(200)
    modes = np.cos(np.outer(k, x)) / np.cos(k)[:, None] - np.cosh(np.outer(k, x)) / np.cosh(k)[:, None]
    parts = (modes @ (weights * np.cos(np.pi * x / 2))) * (1 / np.cos(k) - 1 / np.cosh(k)) / (modes**2 @ weights)
    require_gaussian(problem, 0, parts @ built_up(np.add.outer(k**4, k**4) / 2, 0.1) @ parts)


def stokes_variance_of_the_shear(lengths, k_max, viscosity):
    """Of ∂u/∂y at a wall of a gap of 2, from the roots that fix the eigenfunctions of the Stokes operator."""
    total = 0.0
    for numbers in np.ndindex(9, 9):
        along = 2 * np.pi * (np.array(numbers) - 4) / lengths
        k = np.linalg.norm(along)
        streamwise = (along[0] / k) ** 2 if k else 0.0
        found = [(q, (1 - streamwise) * q**2) for q in np.pi / 2 * np.arange(1, 6)]
        for n in range(1, 4) if k else ():
            even = brentq(lambda q: q * np.tan(q) + k * np.tanh(k), (n - 0.4999) * np.pi, n * np.pi)  # noqa: B023
            odd = brentq(lambda q: np.tan(q) / q - np.tanh(k) / k, n * np.pi, (n + 0.4999) * np.pi)  # noqa: B023
            for q, wave, layer in ((even, np.cos, np.cosh), (odd, np.sin, np.sinh)):
                # The stream function is wave(qy)/wave(q) − layer(ky)/layer(k).
                y, weights = np.polynomial.legendre.leggauss(60)
                inside = wave(q * y) / wave(q)
                energy = (q**2 + k**2) * weights @ ((inside - layer(k * y) / layer(k)) * inside)
                found.append((q, streamwise * (q**2 + k**2) ** 2 / energy))
        total += sum(size * built_up(viscosity * (q**2 + k**2)) for q, size in found if q**2 + k**2 < k_max**2)
    return total / np.prod(lengths)


def test_a_linear_channel_in_three_dimensions_has_its_variance():
    text = ["dt(u) = 0.3*lap(u) + eta", "div(u) = 0", "u(y=0) = 0", "u(y=2) = 0"]
    equation = si.equations(text, points=[8, 18, 6], length=[4.0, 2.0, 3.0], vectors=["u"])
    problem = si.Problem(equation, si.flat_band(4.1), "dy(u[0])", steps=4)
    variance = stokes_variance_of_the_shear(np.array([4.0, 3.0]), 4.1, 0.3)
    assert si.find_instanton(problem, 1.0).action == pytest.approx(0.5 / variance, rel=1e-7)


@slow
def test_the_phase_along_the_walls_is_a_zero_mode():
    """The leading pair ±k makes the energy exponential."""
    equation = si.equations(["dt(u) = lap(u) + eta", "u(y=0) = 0", "u(y=2) = 0"], points=[8, 12], length=[math.tau, 2])
    problem = si.Problem(equation, si.flat_band(2.6, k_min=1.7), "mean(u**2)", steps="auto")
    first, second = built_up(np.pi**2 / 4 + np.array([1, 4])) / (4 * np.pi)
    point = si.solve(problem, [0.1])[0]
    assert (point.zero_modes, point.status) == (1, "ok")
    assert point.action == pytest.approx(0.1 / (2 * first), rel=3e-4)
    assert point.log_prefactor == pytest.approx(math.log(math.pi / (first - second)), abs=1e-3)


@slow
def test_mirror_images_across_the_gap_are_counted():
    """Only the odd sine is forced. The cubic term keeps the reflection, and no change of sign."""
    equation = si.equations(["dt(u) = lap(u) + u**2 + eta", "u(x=0) = 0", "u(x=2) = 0"], points=16, length=2.0)
    problem = si.Problem(equation, si.flat_band(4, k_min=2), "mean(u**2)", steps="auto")
    assert si.solve(problem, [0.2])[0].copies == 2


@slow
def test_all_prefactor_methods_agree_on_a_front():
    text = ["dt(u) + u*dx(u) = 0.3*lap(u) + eta", "u(x=0) = 1", "u(x=2) = -0.5"]
    equation = si.equations(text, points=20, length=2.0)
    observable = si.observable(equation, "dx(u)", at=2.0)
    instanton = si.find_instanton(
        si.Problem(equation, si.flat_band(5), observable, initial="1 - 0.75*x", steps=150), -4
    )
    values = [si.prefactor(instanton, method).log_prefactor for method in ("riccati", "low-rank", "radon", "fredholm")]
    assert np.ptp(values) < 3e-4


@slow
def test_every_sampler_meets_the_rod():
    problem, variance = rod(steps=50), WEIGHTS @ built_up(K**2)
    log_pdf = -1 / (2 * 0.1 * variance) - math.log(2 * math.pi * 0.1 * variance) / 2
    estimate = si.sample_ibis(si.find_instanton(problem, 2.7), 0.1, 4000)
    assert estimate.log_pdf == pytest.approx(log_pdf, abs=4 * estimate.log_pdf_error + 0.03)
    for sampler in (si.sample_direct, si.sample_density):
        value, error = sampler(problem, 0.1, 4000).moments["variance"]
        assert value == pytest.approx(0.1 * variance, abs=4 * error)


@slow
def test_a_conductivity_that_varies_costs_few_steps():
    """With s = log(1 + x), the eigenfunctions of ∂(1 + x)²∂ are exp(−s/2) sin(ks)."""
    text = ["dt(u) = dx((1 + x)**2*dx(u)) + eta", "u(x=0) = 0", "u(x=2) = 0"]
    equation = si.equations(text, points=32, length=2.0)
    problem = si.Problem(equation, si.flat_band(2), si.observable(equation, "u", at=0.7), duration=0.3, steps="auto")
    k = np.pi / math.log(3) * np.arange(1, 60)

    def modes(x):
        return np.sin(np.outer(k, np.log1p(x))) * np.sqrt(2 / math.log(3) / (1 + x))

    x, weights = np.polynomial.legendre.leggauss(400)
    parts = modes(x + 1) @ (weights * np.cos(np.pi * x / 2)) * modes(np.array([0.7]))[:, 0]
    point = require_gaussian(problem, 0, parts @ built_up(np.add.outer(k**2, k**2) / 2 + 0.25, 0.3) @ parts)
    assert point.steps < 3000


@slow
def test_a_source_that_balances_the_wall_values_is_no_unresolved_coefficient():
    require_gaussian(rod("dt(u) = lap(u) - 0.7*u + 0.7*(1 + x) + eta"), 1.7, WEIGHTS @ built_up(K**2 + 0.7))


def backflow(points, noise="eta", calculus=None, **options):
    """At the wall of a channel. Its action is 1.236973 by an independent computation."""
    text = [f"dt(u) + dot(u, grad(u)) = 0.1*lap(u) + [0.2, 0] + {noise}", "div(u) = 0", "u(y=0) = 0", "u(y=2) = 0"]
    equation = si.equations(text, points=points, length=[math.tau, 2], vectors=["u"], calculus=calculus)
    options |= {"initial": {"u": ["y*(2 - y)", 0]}, "steps": "auto", "tolerance": 1e-3}
    return si.solve(si.Problem(equation, si.flat_band(3.5), "dy(u[0])", **options), [-1])[0]


@slow
def test_too_few_points_along_the_walls_are_a_finding():
    point = backflow([12, 24])
    assert point.action > 1.25 and any("points" in warning for warning in point.warnings)


@slow
@pytest.mark.parametrize(
    "options", [{}, {"noise": "exp(1e-9*u[0])*eta", "calculus": "ito"}, {"correlation_time": 1e-4}], ids=str
)
def test_a_channel_has_its_backflow_under_noises_that_are_nearly_additive_and_white(options):
    point = backflow("auto", **options)
    assert not point.warnings
    assert (point.action, point.log_prefactor) == pytest.approx((1.236973, -0.7290395), abs=2e-3)


@pytest.mark.parametrize("walls", [[], pytest.param(ENDS, marks=slow)])
def test_a_noise_whose_factor_is_nearly_constant_is_nearly_additive(walls):
    def action(noise):
        equation = si.equations([f"dt(u) = lap(u) + {noise}", *walls], points=12, length=2.0, calculus="ito")
        problem = si.Problem(equation, si.flat_band(4), "dx(u)", initial="1 + x" if walls else 0, steps=400)
        return si.find_instanton(problem, 3).action

    assert action("(1 + 1e-9*u)*eta") == pytest.approx(action("eta"), rel=1e-2)


@slow
def test_the_spread_along_a_path_sees_the_wall_values_of_its_time():
    """Without noise u = t + x(x − 2)/2, which is t − 1/2 in the middle. There the one forced sine is 1."""
    equation = si.equations(["dt(u) = lap(u) + eta", "u(x=0) = t", "u(x=2) = t"], points=12, length=2.0)
    value, square = (si.observable(equation, text, at=1.0) for text in ("u", "u**2"))
    problem = si.Problem(equation, si.flat_band(2), value, initial="-1 + x*(x - 2)/2", steps=100)
    instanton = si.find_instanton(problem, -0.5)
    linear, quadratic = (si.fluctuation_variance(instanton, [-0.6], observed) for observed in (value, square))
    assert quadratic == pytest.approx(4 * 1.1**2 * linear, rel=1e-3)


@slow
@pytest.mark.parametrize(
    ("terms", "lowest", "observed"),
    [
        ("lap(u**3 + u - 0.2*lap(u))", 1, "u"),
        ("-dx(exp(u)*dx(u, 3))", 1, "u"),
        ("-(1 + u**2)*dx(u, 4)/4", 0, "dx(u)"),
    ],
)
def test_walls_that_mirror_give_the_instanton_of_a_box_of_twice_the_length(terms, lowest, observed):
    """In these equations a field stays even, or odd, about 0 and π. The first two have no flux there."""
    conditions = [f"dx(u, {order})(x={place}) = 0" for order in (lowest, lowest + 2) for place in ("0", "pi")]

    def action(lines, length, points):
        equation = si.equations([f"dt(u) = {terms} + eta", *lines], points=points, length=length)
        forcing = si.spectrum("k**2", k_max=2, amplitude=length)
        return si.find_instanton(si.Problem(equation, forcing, observed, duration=0.5, steps="auto"), 0.6).action

    assert action(conditions, math.pi, 24) == pytest.approx(action([], math.tau, 48), rel=2e-3)


@slow
def test_a_ramp_in_the_value_at_a_wall():
    """The ramp starts at t = −1/2. Each odd sine lags behind it."""
    text = ["dt(u) = lap(u) + eta", "u(x=0) = maximum(t + 0.5, 0)", "u(x=2) = maximum(t + 0.5, 0)"]
    equation = si.equations(text, points=16, length=2.0)
    problem = si.Problem(equation, si.flat_band(5), si.observable(equation, "u", at=0.7), steps="auto")
    k = np.pi / 2 * np.arange(1, 400, 2)
    mean = 0.5 + (2 / k**3 * np.expm1(-(k**2) / 2)) @ np.sin(0.7 * k)
    require_gaussian(problem, mean, WEIGHTS @ built_up(K**2), tolerance=1e-3)


@slow
def test_any_axis_can_have_the_walls():
    """Two solenoidal fields and a scalar in three dimensions, turned about the diagonal of the box."""

    def action(turns):
        normal, along, other = np.roll(list("xyz"), -turns)
        n, a, o = np.roll([0, 1, 2], -turns)
        up = np.eye(3)[n].tolist()
        text = [
            f"dt(u) + dot(u, grad(u)) - dot(b, grad(b)) = 0.5*lap(u) + T*{up} + eta_u",
            "dt(b) + dot(u, grad(b)) - dot(b, grad(u)) = lap(b) + eta_b",
            "dt(T) + dot(u, grad(T)) = lap(T) + eta_T",
            *("div(u) = 0", "div(b) = 0", f"T({normal}=0) = 1", f"T({normal}=2) = 0"),
        ]
        for place in (f"({normal}=0)", f"({normal}=2)"):
            text += [f"u{place} = 0", f"b[{n}]{place} = 0", *(f"d{normal}(b[{i}]){place} = 0" for i in (a, o))]
        box = {"points": np.roll([10, 8, 6], turns).tolist(), "length": np.roll([2.0, 5.0, 3.0], turns).tolist()}
        equation = si.equations(text, vectors=["u", "b"], **box)
        observable = f"d{normal}(u[{a}]) + d{along}(b[{o}]) + d{other}(b[{a}]) + d{normal}(T)"
        initial = {"T": f"1 - {normal}/2"}
        problem = si.Problem(equation, si.flat_band(3.3, mean=False), observable, initial=initial, steps=20)
        return si.find_instanton(problem, 3.0).action

    first, *others = map(action, range(3))
    assert others == pytest.approx([first] * 2, rel=1e-6)
