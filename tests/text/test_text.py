"""Equations as text, against NumPy, exact solutions and the forms that they stand for."""

import re

import h5py
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm

import spectral_instanton as si
from spectral_instanton._dynamics.discretisation import Discretisation
from spectral_instanton._dynamics.path import Path
from spectral_instanton._runs.cli import main

BAND = si.flat_band(2)


def drift_of(problem, fields, time=0.0):
    equation = problem.equation
    return equation.to_physical(problem.drift(equation.to_state(fields), time=time))


def noise_free(equation, initial, forcing=BAND, steps=400, duration=1.0):
    """The path to the observable's own value needs no noise."""
    name = equation.names[0]
    problem = si.Problem(equation, forcing, f"real({name})", initial=initial, steps=steps, duration=duration)
    value = Path(Discretisation(problem.level), np.zeros(steps * problem.rank)).value[0]
    return si.find_instanton(problem, value, check_minimum=False, survey=False).fields


class NumPyBox:
    """The operators of the text, written out on a fine grid."""

    def __init__(self, shape, lengths):
        self.x = np.meshgrid(*(np.arange(n) * size / n for n, size in zip(shape, lengths, strict=True)), indexing="ij")
        axes = [np.fft.fftfreq(n, size / n) * 2 * np.pi for n, size in zip(shape, lengths, strict=True)]
        self.k = np.meshgrid(*axes, indexing="ij")
        self.square = sum(k**2 for k in self.k)

    def times(self, symbol, field):
        return np.fft.ifftn(symbol * np.fft.fftn(field + 0 * self.square)).real

    def term(self, random, fields, depth, time):
        """A random expression, as text and as values."""
        kind = random.integers(0, 7) if depth else -1
        if kind < 0:
            name = random.choice(list(fields))
            return [
                (name, fields[name]),
                (f"invlap({name})", self.times(-1 / np.where(self.square, self.square, np.inf), fields[name])),
            ][int(random.random() < 0.2)]
        text, values = self.term(random, fields, depth - 1, time)
        if kind < 3:
            other, more = self.term(random, fields, depth - 1, time)
            factor = round(random.uniform(-2, 2), 2)
            return (
                (f"({text} + {factor}*{other})", values + factor * more)
                if kind == 0
                else (f"{text}*{other}", values * more)
            )
        axis = random.integers(len(self.k))
        return {
            3: (f"d{'xy'[axis]}({text})", self.times(1j * self.k[axis], values)),
            4: (f"lap({text})", self.times(-self.square, values)),
            5: (f"sin({text})", np.sin(values)),
            6: (f"(2 + cos(x - t))*{text}", (2 + np.cos(self.x[0] - time)) * values),
        }[kind]


@pytest.mark.parametrize("seed", range(12))
def test_random_equations_against_numpy(seed):
    random = np.random.default_rng(seed)
    shape, lengths = [((96,), (2 * np.pi,)), ((72, 60), (2 * np.pi, 9.0))][seed % 2]
    box, time = NumPyBox(shape, lengths), -0.4
    phases = [2 * np.pi * x / size for x, size in zip(box.x, lengths, strict=True)]
    fields = {
        name: 0.1
        + sum(random.uniform(0.1, 0.3) * np.cos(phase + random.uniform(0, 6)) for phase in [*phases, sum(phases)])
        for name in "uv"
    }
    sides = [[box.term(random, fields, 3, time) for _ in range(2)] for _ in fields]
    text = [f"dt({name}) + {a[0]} = {b[0]} + eta_{name}" for name, (a, b) in zip(fields, sides, strict=True)]
    problem = si.Problem(si.equations(text, points=shape, length=lengths), BAND, "u*v", steps=4, duration=1e-7)
    expected = np.array([a[1] - b[1] for a, b in sides])
    found = drift_of(problem, np.array(list(fields.values())), time)
    np.testing.assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max(), err_msg=str(text))
    coarse = si.equations(text, points=8, dimension=len(shape), length=lengths)
    start = {"u": "0.2*cos(x)", "v": 0.1}
    problem = si.Problem(coarse, BAND, "u*v", steps=6, duration=1e-3, initial=start)
    assert max(si.check_derivatives(problem).values()) < 1e-6


@pytest.mark.parametrize(
    ("equation", "count"),
    [
        (lambda: si.equations("dt(u) + u*dx(u) = lap(u) + eta", points=16), 2),
        (lambda: si.equations("dt(u) + 3*u**2*dx(u) = lap(u) + eta", points=16), 2),
        (lambda: si.navier_stokes(8, 2), 4),
        (lambda: si.navier_stokes(8, 3), 8),
        (lambda: si.beta_plane(8), 4),
    ],
)
def test_conservative_forms_save_transforms(equation, count):
    assert equation().form.summary[-1].startswith(f"{count} transforms")


def test_cubic_terms_are_not_aliased():
    equation = si.equations("dt(u) + u**3 = eta", points=16)
    x = equation.grid.x
    found = drift_of(si.Problem(equation, BAND, "u"), np.cos(5 * x))
    np.testing.assert_allclose(found, 0.75 * np.cos(5 * x), atol=1e-13)


def test_a_soliton_keeps_its_shape():
    equation = si.nonlinear_schrodinger(384, damping=0.0, length=40.0)
    u = noise_free(equation, "1/cosh(x - 20)")["u"][-1]
    np.testing.assert_allclose(u, np.exp(0.5j) / np.cosh(equation.grid.x - 20), atol=2e-5)


def test_a_plane_wave_of_ginzburg_landau():
    equation = si.ginzburg_landau(16, growth=2.0, dispersion=0.5, frequency_shift=-0.2)
    u = noise_free(equation, "exp(1j*x)")["u"][-1]
    np.testing.assert_allclose(u, np.exp(1j * (equation.grid.x - 0.3)), atol=1e-4)


def test_a_rossby_wave_in_a_rectangle():
    equation = si.beta_plane([16, 12], viscosity=0.1, beta=30.0, length=[4 * np.pi, 2 * np.pi])
    x, y = np.meshgrid(*equation.grid.axes, indexing="ij")
    u = noise_free(equation, "cos(x/2 + y)", steps=4)["u"][-1]
    np.testing.assert_allclose(u, np.exp(-0.125) * np.cos(x / 2 + y + 12), atol=1e-11)


def test_an_internal_wave_needs_no_small_steps():
    equation = si.boussinesq(12, viscosity=0.0, diffusivity=0.0, stratification=200.0)
    x, y = np.meshgrid(*equation.grid.axes, indexing="ij")
    problem = si.Problem(equation, BAND, "b", initial={"b": "0.01*cos(x + y)"}, steps=3)
    found = si.find_instanton(problem, 0.01 * np.cos(10), check_minimum=False, survey=False)
    assert found.action < 1e-18
    np.testing.assert_allclose(found.fields["b"][-1], 0.01 * np.cos(10) * np.cos(x + y), atol=1e-11)


def test_surface_quasi_geostrophy_against_its_formula():
    equation = si.surface_quasi_geostrophy(16, 0.0)
    x, y = np.meshgrid(*equation.grid.axes, indexing="ij")
    found = drift_of(si.Problem(equation, BAND, "u"), np.cos(x) + np.cos(2 * y))
    np.testing.assert_allclose(found, np.sin(x) * np.sin(2 * y), atol=1e-12)


def test_cahn_hilliard_relaxes_to_its_gibbs_measure():
    problem = si.Problem(si.cahn_hilliard(24), si.flat_band(amplitude=2), "mean(u*cos(x))", duration=5.0, steps="auto")
    found = si.find_instanton(problem, 0.4)
    u = found.u[-1]
    slope = np.fft.irfft(1j * np.arange(13) * np.fft.rfft(u))
    assert found.action == pytest.approx(2 * np.pi * np.mean(u**4 / 4 + u**2 / 2 + slope**2 / 2), rel=3e-4)


def test_the_shell_model_conserves_energy():
    problem = si.Problem(si.shell_model(viscosity=0.0), None, "abs(u[0])**2")
    state = np.random.default_rng(0).standard_normal(16)
    drift = problem.drift(state)
    assert np.linalg.norm(drift) > 1 and abs(drift @ state) < 1e-13 * np.linalg.norm(drift)


@pytest.mark.parametrize(
    "matrix",
    [[[0, 40], [-40, -1]], [[0, 128 * np.pi], [-128 * np.pi, 0]], [[-1, 1e4], [0, -1e4]], [[-1, 1e3], [0, -1e3]]],
)
def test_fast_coupling_with_one_noise(matrix):
    """The second has whole periods in the steps of every mesh."""
    text, matrix = ["dt(q) = dot(m[0], [q, v])", "dt(v) = dot(m[1], [q, v]) + 2*eta"], np.array(matrix)
    equation = si.equations(text, parameters={"m": matrix})
    variance = quad(lambda t: 4 * expm(matrix * t)[0, 1] ** 2, 0, 1, limit=400, points=[1e-3])[0]
    found = si.find_instanton(si.Problem(equation, None, "q", steps="auto"), 1.0)
    assert found.action == pytest.approx(0.5 / variance, rel=1e-4)


@pytest.mark.parametrize("rates", [(1, 1, 1), (0, 0, 0), (1, 1 + 1e-12, 3), (2, 2 + 1e-5, 2), (0, 1e-9, 5), (1, 2, 3)])
@pytest.mark.parametrize("unit", [1.0, 1e-9, 1e9])
def test_a_linear_chain_whose_rates_may_meet(rates, unit):
    text = ["dt(a) = -r[0]*a + s*b", "dt(b) = -r[1]*b + c/s", "dt(c) = -r[2]*c + eta"]
    equation = si.equations(text, parameters={"r": list(rates), "s": unit})
    matrix = np.eye(3, k=1) - np.diag(rates)
    variance = quad(lambda t: expm(matrix * t)[0, 2] ** 2, 0, 2)[0]
    point = si.solve(si.Problem(equation, None, "a", duration=2.0, steps="auto"), [1.0])[0]
    assert point.action == pytest.approx(0.5 / variance, rel=1e-4)
    assert point.log_prefactor == pytest.approx(-np.log(variance) / 2, abs=1e-4)


def test_the_modulus_of_a_complex_unknown_that_starts_at_zero():
    equation = si.equations("dt(u) = 1j*abs(u)*u + eta1 + 1j*eta2", complex=["u"])
    point = si.solve(si.Problem(equation, None, "abs(u)", steps="auto"), [1.0])[0]
    assert (point.action, point.log_prefactor) == pytest.approx((0.5, np.log(2 * np.pi)), abs=1e-4)


def test_time_runs_from_minus_the_duration_to_zero():
    equation = si.equations("dt(u) = -(1 + t)*u + cos(3*t) + eta")
    mean, variance = solve_ivp(
        lambda t, y: [-(1 + t) * y[0] + np.cos(3 * t), 1 - 2 * (1 + t) * y[1]], (-2, 0), [0, 0], rtol=1e-10, atol=1e-12
    ).y[:, -1]
    point = si.solve(si.Problem(equation, None, "u", duration=2.0, steps="auto"), [3.0])[0]
    assert point.action == pytest.approx((3 - mean) ** 2 / 2 / variance, rel=1e-4)
    assert point.log_prefactor == pytest.approx(-np.log(variance) / 2, abs=1e-4)


def test_each_noise_has_its_own_spectrum():
    equation = si.equations("dt(u) = eta1 + dx(eta2)", points=16)
    forcing = {"eta1": si.spectrum("exp(-k**2)"), "eta2": si.flat_band(2, amplitude=3.0)}
    variance = (np.exp(-(np.arange(1, 6) ** 2.0)).sum() + 3 * (1 + 4)) / np.pi
    found = si.find_instanton(si.Problem(equation, forcing, "u", steps=4), 1.0)
    assert found.action == pytest.approx(0.5 / variance, rel=1e-9)


@pytest.mark.parametrize(("coefficient", "modes"), [("1", 1), ("(1 + 0.5*cos(2*x))", 0), ("(1 + 0.5*cos(3*t))", 1)])
def test_a_coefficient_breaks_only_the_symmetry_that_it_should(coefficient, modes):
    equation = si.equations(f"dt(u) + {coefficient}*u = lap(u) + eta", points=16)
    point = si.solve(si.Problem(equation, si.flat_band(1), "mean(u**2)", steps=50), [1.0])[0]
    assert (point.status, point.zero_modes) == ("ok", modes)


def test_a_long_ring_against_numpy():
    text = "dt(u) = (roll(u, -1) - roll(u, 2))*roll(u, 1) - u + 8 + eta"
    problem = si.Problem(si.equations(text, vectors={"u": 200}), None, "u[0]", steps=4)
    u = np.random.default_rng(0).standard_normal(200)
    np.testing.assert_allclose(-problem.drift(u), (np.roll(u, -1) - np.roll(u, 2)) * np.roll(u, 1) - u + 8, atol=1e-12)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("dt(u) = nuu*lap(u) + eta", r"(?s)Did you mean 'nu'.*\n {12}\^\^\^$"),
        ("dt(u) = u^2 + eta", r"write \*\* for a power"),
        ("dt(u) = kappa*u + eta", "give its value in `parameters`"),
        ("dt(u) = grad(u) + eta", "cannot add"),
        ("u*dt(u) = eta", "constant factor"),
        ("dt(lap(u)) = eta", "Give this a name"),
        ("dt(u) = __import__('os').getcwd()", "only arithmetic"),
        ("dt(u) = 2u", "needs its"),
        ("dt(u) = 1j*u + eta", "list it in `complex`"),
        ("dt(u) = " + "sin(" * 80 + "u" + ")" * 80, "nested more than"),
        ("dt(u) = " + "u + " * 5000 + "u", "longer than the limit"),
        ("dt(u) = 9**9**9**9*u", "finite|overflow"),
        ("dt(u) = dx(u, 10**9)", "between 0 and 64"),
    ],
)
def test_mistakes_are_named(text, message):
    with pytest.raises(si.InputError, match=message):
        si.equations(text, points=16, parameters={"nu": 1.0})


def test_text_that_grows_beyond_bounds_is_refused():
    lines = ["a0 = u + dx(u)", *(f"a{n + 1} = lap(sin(a{n})*cos(dx(a{n})))" for n in range(25)), "dt(u) = a25 + eta"]
    with pytest.raises(si.InputError, match="limit"):
        si.equations(lines, points=16, dimension=3)


def mutations(seed, count):
    random = np.random.default_rng(seed)
    words = (
        "u v w psi eta eta2 x y z t nu 0 1 2.5 -1 1e200 1j ( ) [ ] , + - * / ** = dt dx dy lap invlap grad div curl dot"
    )
    words = [*words.split(), "cross", "mean", "abs", "log", "sqrt", "multiplier", "k", "conj", "sum", "roll", "é", "."]
    lines = ["psi = invlap(w)", "dt(w) + dot(v, grad(w)) = nu*lap(w) + cos(x)*dx(psi)**2 + eta", "dt(v) = w*v + eta2"]
    for _ in range(count):
        tokens = [re.findall(r"\w+|\*\*|\S", line) for line in lines]
        for _ in range(random.integers(1, 3)):
            line = tokens[random.integers(3)]
            place = random.integers(len(line))
            alike = [word for word in words if word[0].isalnum() == line[place][0].isalnum()]
            line[place : place + int(random.random() < 0.9)] = [random.choice(alike)]
        yield [" ".join(line) for line in tokens]


def test_mutated_text_is_read_or_refused():
    read = 0
    for text in mutations(0, 1500):
        try:
            si.equations(text, points=[8, 8], parameters={"nu": 1.0}, vectors=["v"])
            read += 1
        except si.InputError:
            pass
    assert 30 < read < 1000


RUN = """
[model]
equations = ["dt(u) = nu*lap(u) - (1 + damping)*u + v + eta1", "dt(v) = lap(v) + eta2"]
points = [12, 8]
length = [9.0, 6.283185307179586]
parameters = { nu = 0.5, damping = "damping.npy" }
initial = { u = "0.1*sin(y)", v = "start.npy" }
[forcing]
spectrum = "exp(-nu*(kx**2 + 2*ky**2))"
[forcing.eta2]
spectrum = "flat"
k_max = 1.0
[observable]
expression = "u + dy(v)"
at = [1.0, 0.5]
[time]
steps = 40
[instanton]
targets = [1.0]
"""


def test_a_run_file_with_arrays_in_a_rectangle(tmp_path, capsys):
    x, y = np.meshgrid(np.arange(24) * 2 * np.pi / 24, np.arange(16) * 2 * np.pi / 16, indexing="ij")
    np.save(tmp_path / "damping.npy", 0.5 * np.cos(y))
    np.save(tmp_path / "start.npy", 0.2 * np.cos(x))
    (tmp_path / "run.toml").write_text(RUN)
    assert main(["check", str(tmp_path)]) == 0 and "transforms a stage" in capsys.readouterr().out
    assert main(["run", str(tmp_path), "--out", str(tmp_path / "out")]) == 0
    text = ["dt(u) = 0.5*lap(u) - (1 + 0.5*cos(y))*u + v + eta1", "dt(v) = lap(v) + eta2"]
    equation = si.equations(text, points=[12, 8], length=[9.0, 2 * np.pi])
    forcing = {"eta1": si.spectrum(lambda k: np.exp(-(k[0] ** 2) / 2 - k[1] ** 2)), "eta2": si.flat_band(1)}
    observable = si.observable(equation, "u + dy(v)", at=[1.0, 0.5])
    initial = {"u": "0.1*sin(y)", "v": "0.2*cos(2*pi*x/9)"}
    expected = si.find_instanton(si.Problem(equation, forcing, observable, steps=40, initial=initial), 1.0)
    point = si.load(tmp_path / "out")[0]
    assert point.action == pytest.approx(expected.action, rel=1e-9)
    np.testing.assert_allclose(point.arrays["u"][-1], expected.u[-1], atol=1e-7)
    with h5py.File(tmp_path / "out/results.h5") as file:
        assert file["names"].asstr()[()].tolist() == ["u", "v"] and file["y"][1] == pytest.approx(np.pi / 4)
    with h5py.File(tmp_path / "out/fields.h5") as file:
        np.testing.assert_allclose(file["v_0/4"][0, :, :, 0], np.fft.fftshift(expected.u[-1, 1]).T, atol=1e-6)
    np.save(tmp_path / "damping.npy", 2 + 0.5 * np.cos(y))
    assert main(["run", str(tmp_path), "--out", str(tmp_path / "out")]) == 2
    assert "model.parameters" in capsys.readouterr().err


def test_a_study_varies_a_parameter_of_an_sde(tmp_path):
    (tmp_path / "run.toml").write_text(
        '[model]\nequations = "dt(u) = s*eta"\nparameters = { s = 1.0 }\n[observable]\nexpression = "u"\n'
        '[instanton]\ntargets = [1.0]\n[output]\nfigures = false\n[study.vary]\n"model.parameters.s" = [1.0, 2.0]\n'
    )
    assert main(["run", str(tmp_path), "--out", str(tmp_path / "out")]) == 0
    actions = sorted(si.load(path.parent)[0].action for path in (tmp_path / "out").glob("*/results.h5"))
    assert actions == pytest.approx([1 / 8, 1 / 2])
    assert main(["check", str(tmp_path), "--set", "model.equations=dt(u) = u^2"]) == 2


@pytest.mark.slow
def test_the_short_time_actions_of_flat_kpz():
    """The exact values are those on the line. The error falls as 1/k_max."""
    actions, cuts = [], []
    for points in (96, 192, 384):
        equation = si.equations("dt(h) = lap(h) + dx(h)**2 + sqrt(2)*eta", points=points, length=16.0)
        problem = si.Problem(equation, si.flat_band(mean=True), "h", steps="auto", tolerance=2e-5)
        actions.append(si.solve(problem, [-3.0, -1.0, 1.0, 3.0], prefactor=None).action)
        cuts.append((points - 1) // 3 + 0.5)
    limit = np.polyfit(1 / np.array(cuts), actions, 2)[-1]
    np.testing.assert_allclose(limit, [6.38370, 0.655564, 0.596496, 4.81240], rtol=1e-4)
