"""The bases and operators between walls, against values that are known from elsewhere."""

import numpy as np
import pytest
from scipy.optimize import brentq

import spectral_instanton as si

FLOW = ["dt(u) + dot(u, grad(u)) = nu*lap(u) + eta", "div(u) = 0"]
RIGID = {"lower": ["u(y=0) = 0"], "upper": ["u(y=1) = 0"]}
FREE = {"lower": ["u[1](y=0) = 0", "dy(u[0])(y=0) = 0"], "upper": ["u[1](y=1) = 0", "dy(u[0])(y=1) = 0"]}


def posed(equation, initial=None):
    first = equation.names[0]
    return si.Problem(equation, si.flat_band(), f"mean({first}**2)", initial=initial, steps=1)


def growth_rates(equation, initial=None, waves=None):
    """Of small disturbances with this mode number along the walls, the fastest first."""
    problem, space = posed(equation, initial), equation.form.space
    used = space.used_coordinates()
    if waves is not None:
        used = used[space.labels(used)[:, 2] == waves]
    jacobian = problem.linearisation(problem.level.model.initial) @ np.eye(equation.size)[:, used]
    rates = -np.linalg.eigvals(jacobian[used])
    return rates[np.argsort(-rates.real)]


def orr_sommerfeld(polynomials, reynolds=1e4, wavenumber=1.0):
    equation = si.equations(
        [*FLOW, "u(y=-1) = 0", "u(y=1) = 0"],
        points=[4, polynomials],
        length=[2 * np.pi / wavenumber, 2.0],
        origin=[0.0, -1.0],
        vectors=["u"],
        parameters={"nu": 1 / reynolds},
    )
    rate = growth_rates(equation, {"u": ["1 - y**2", 0]}, waves=1)[0]
    return complex(abs(rate.imag), rate.real) / wavenumber


def test_plane_poiseuille_flow_has_the_eigenvalue_of_orszag():
    assert orr_sommerfeld(80) == pytest.approx(0.23752649 + 0.00373967j, abs=1e-8)
    assert orr_sommerfeld(64, 5772.2, 1.02056).imag < 0 < orr_sommerfeld(64, 5772.24, 1.02056).imag


def test_errors_fall_exponentially_with_the_polynomials():
    exact = orr_sommerfeld(100)
    errors = np.array([abs(orr_sommerfeld(count) - exact) for count in (24, 40, 56, 72)])
    # A power of the count would gain less with each further sixteen.
    assert (errors[1:] < errors[:-1] / 100).all() and errors[-1] < 1e-10


@pytest.mark.parametrize(
    ("lower", "upper", "wavenumber", "critical"),
    [(RIGID, RIGID, 3.117, 1707.762), (RIGID, FREE, 2.682, 1100.65), (FREE, FREE, np.pi / 2**0.5, 27 * np.pi**4 / 4)],
)
def test_convection_starts_at_the_critical_rayleigh_number(lower, upper, wavenumber, critical):
    def fastest(rayleigh):
        text = [
            "dt(u) + dot(u, grad(u)) = 0.7*lap(u) + 0.7*Ra*[0, T] + eta_u",
            "dt(T) + dot(u, grad(T)) = lap(T) + eta_T",
            "div(u) = 0",
            *("T(y=0) = 1", "T(y=1) = 0", *lower["lower"], *upper["upper"]),
        ]
        box = {"points": [4, 20], "length": [2 * np.pi / wavenumber, 1.0]}
        equation = si.equations(text, vectors=["u"], parameters={"Ra": rayleigh}, **box)
        return growth_rates(equation, {"T": "1 - y"}, waves=1)[0].real

    assert fastest(critical * (1 - 2e-6)) < 0 < fastest(critical * (1 + 2e-6))


def beam_roots(sign):
    return np.array([brentq(lambda k: np.cos(k) * np.cosh(k) - sign, n * np.pi, (n + 1) * np.pi) for n in (1, 2, 3)])


@pytest.mark.parametrize(
    ("operator", "lower", "upper", "rates"),
    [
        ("lap(u)", ["u"], ["u"], (np.pi * np.arange(1, 4)) ** 2),
        ("lap(u)", ["dx(u)"], ["u"], (np.pi * np.arange(0.5, 3)) ** 2),
        ("lap(u)", ["u"], ["dx(u) + 3*u"], [brentq(lambda k: k / np.tan(k) + 3, 2, 3) ** 2]),
        ("lap(u)", ["u"], ["dx(u) - 3*u"], [-(brentq(lambda k: k / np.tanh(k) - 3, 1, 4) ** 2)]),
        ("-dx(u, 4)", ["u", "dx(u, 2)"], ["u", "lap(u)"], (np.pi * np.arange(1, 4)) ** 4),
        ("-dx(u, 4)", ["dx(u)", "dx(u, 3)"], ["dx(u)", "dx(u, 3)"], (np.pi * np.arange(3)) ** 4),
        ("-dx(u, 4)", ["u", "dx(u)"], ["u", "dx(u)"], beam_roots(1) ** 4),
        ("-dx(u, 4)", ["u", "dx(u)"], ["dx(u, 2)", "dx(u, 3)"], [1.875104068711961**4, *beam_roots(-1) ** 4]),
        # A clamped column buckles under this load.
        ("-dx(u, 4) - 4*pi**2*lap(u)", ["u", "dx(u)"], ["u", "dx(u)"], [0.0]),
    ],
)
@pytest.mark.parametrize("points", [24, 96])
def test_rods_and_beams_have_their_eigenvalues(operator, lower, upper, rates, points):
    conditions = [f"({term})(x={place}) = 0" for place, terms in enumerate((lower, upper)) for term in terms]
    equation = si.equations([f"dt(u) = {operator} + eta", *conditions], points=points, length=1.0)
    if "lap(u)" in operator[1:]:
        equation = equation.replace(points=24)  # a dense eigenvalue solver blurs the lowest of a wide spectrum
    np.testing.assert_allclose(-growth_rates(equation)[: len(rates)].real, rates, rtol=1e-8, atol=1e-5)


def test_the_drift_of_a_flow_in_three_dimensions_is_the_projection_of_its_terms():
    """For any axis of the walls, and with walls that slide, blow and suck unevenly."""
    text = [*FLOW, "u(x=0) = [t + sin(y - z - t) + cos(2*y), sin(y + t), 1]", "u(x=1) = [t, 0, cos(z)*cos(y)]"]
    equation = si.equations(
        text, points=[10, 8, 8], length=[1, 2 * np.pi, 2 * np.pi], vectors=["u"], parameters={"nu": 0.3}
    )
    fine, state = equation.replace(points=[24, 16, 16]), np.zeros(equation.size)
    used = equation.form.space.used_coordinates()
    state[used] = np.random.default_rng(0).standard_normal(len(used)) / 30
    space, grid = fine.form.space, fine.grid
    on_fine = space.adopted(state[None], equation.form.space)[0]
    u = fine.to_physical(on_fine, -0.4)
    rate = (fine.to_physical(on_fine, -0.4 + 1e-5) - fine.to_physical(on_fine, -0.4 - 1e-5)) / 2e-5

    def derivative(field, axis):
        return grid.multiplied(field, lambda k: 1j * k[axis])

    slopes = np.array([[derivative(part, axis) for part in u] for axis in range(3)])
    laplacian = [sum(derivative(slopes[axis, i], axis) for axis in range(3)) for i in range(3)]
    terms = rate + np.einsum("a...,ai...->i...", u, slopes) - 0.3 * np.array(laplacian)
    assert np.abs(np.trace(slopes)).max() < 1e-10
    np.testing.assert_allclose(u[1, 0], np.sin(grid.axes[1] - 0.4)[:, None] + 0 * u[1, 0], atol=1e-12)
    np.testing.assert_allclose(u[0, 0, :, 0], np.sin(grid.axes[1] + 0.4) + np.cos(2 * grid.axes[1]) - 0.4, atol=1e-12)
    np.testing.assert_allclose(u[1, -1], 0, atol=1e-12)
    expected = equation.form.space.adopted(space.project(terms[None]), space)[0]
    problem = si.Problem(equation, si.flat_band(5), "u[0]", initial=equation.to_physical(state, -1.0), steps=1)
    np.testing.assert_allclose(problem.drift(state, -0.4), expected, atol=1e-8)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (
            [
                "dt(u) + u*dx(u) = -lap(u) - dx(u, 4) + eta",
                "u(x=0) = 0",
                "dx(u)(x=0) = 0",
                "u(x=2) = 0",
                "lap(u)(x=2) = 0",
            ],
            {},
        ),
        ([*FLOW, "u(y=0) = 0", "u[1](y=2) = 0", "dy(u[0])(y=2) + u[0](y=2) = 0"], {"vectors": ["u"], "dimension": 2}),
        (["dt(u) = lap(u) - u*mean(u**2) + mean(dx(u)) + eta", "u(x=0) = 0", "dx(u)(x=2) = 0"], {}),
    ],
)
def test_derivatives_are_exact(text, options):
    equation = si.equations(text, points=10, length=2.0, parameters={"nu": 0.5}, **options)
    first = equation.names[0]
    problem = si.Problem(equation, si.flat_band(4), f"mean({first}**3) + dx({first})", duration=0.1, steps=8)
    si.check_derivatives(problem)


def test_observables_see_the_values_at_the_walls():
    text = ["dt(T) = lap(T) + eta", "T(y=1) = 2 + sin(x)", "dy(T)(y=3) = 4"]
    equation = si.equations(text, points=[8, 12], length=[2 * np.pi, 2.0], origin=[0, 1])

    def field(x, y):
        return 2 + np.sin(x) * (1 + (y - 1) * (y - 5)) + (y - 1) ** 2

    state = equation.to_state(field)
    np.testing.assert_allclose(equation.to_physical(state), field(*np.meshgrid(*equation.grid.axes, indexing="ij")))

    def observed(name, **options):
        observable = si.observable(equation, name, **options)
        return si.Problem(equation, si.flat_band(2), observable, initial=field, steps=1).observe(state)[0]

    assert observed("T", at=[0.3, 1.7]) == pytest.approx(field(0.3, 1.7))
    assert observed("gradient", axis=1, at=[0.3, 1]) == pytest.approx(-4 * np.sin(0.3))
    assert observed("mean(T)") == pytest.approx(2 + 4 / 3)
    # The mean of a derivative is what crosses the walls.
    assert observed("mean(dy(T))") == pytest.approx(2)
    assert observed("mean(lap(T))") == pytest.approx(2)
    assert observed("mean(y*dy(T)**2)") == pytest.approx(4 * (2 + 4 / 3) + 2 * (2 / 3 + 4 / 3))
    assert observed("mean((T - mean(T))**2)") == pytest.approx(2 * observed("energy") - (10 / 3) ** 2)


def test_a_film_between_walls_without_flux_keeps_its_mass():
    conditions = [f"dx(h, {order})(x={place}) = 0" for order in (1, 3) for place in (0, 2)]
    equation = si.equations(["dt(h) = -dx((1 + x)*h**3*dx(h, 3)) + eta", *conditions], points=14, length=2.0)
    problem = si.Problem(equation, si.flat_band(4), "mean(h)", initial=1, steps=1)
    drift = problem.drift(equation.to_state(lambda x: 1 + (x * (2 - x)) ** 4 * x / 5))
    assert abs(problem.observe(drift)) < 1e-10 * np.abs(drift).max()
