"""Random formulas. Whatever is done to mend and sort them, they keep the values and the slopes that NumPy gives."""

import contextlib

import numpy as np
import pytest

import spectral_instanton as si

ATOMS = ["u", "v", "u", "v", "(u - 1)", "(1 - u)", "(2*u + 0.5)", "(u - v)", "(v - u + 1)", "1", "2", "0.3"]
FUNCTIONS = {name: getattr(np, name) for name in ("sin", "cos", "exp", "log", "sqrt", "tanh", "cosh", "sinh", "sign")}
FUNCTIONS |= {"abs": np.abs, "heaviside": lambda x: np.heaviside(x, 0.5)}
PAIRS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "maximum": np.maximum, "minimum": np.minimum}
# Far below the spacing of the points, and far above the round-off of long doubles.
STEP = 1e-7


def atom(text, u, v):
    values = {"u": u, "v": v, "(u - 1)": u - 1, "(1 - u)": 1 - u, "(2*u + 0.5)": 2 * u + 0.5, "(u - v)": u - v}
    return (values | {"(v - u + 1)": v - u + 1}).get(text, 0 * u + (float(text) if text[0].isdigit() else 0))


def formula(random, depth, u, v):
    """As text and as values."""
    if depth == 0:
        text = str(random.choice(ATOMS))
        return text, atom(text, u, v)
    text, values = formula(random, depth - 1, u, v)
    values = np.where(np.abs(values) < 1e100, values, np.nan)  # long doubles overflow later
    kind = random.random()
    if kind < 0.15:
        power = float(random.choice([2, 3, -1, -2, 0.5, 1.5, -0.5, 0.25, 6]))
        return f"({text})**{power}", values**power
    if kind < 0.4:
        name = random.choice(list(FUNCTIONS))
        return f"{name}({text})", FUNCTIONS[name](values)
    other, more = formula(random, random.integers(depth), u, v)
    name = random.choice(list(PAIRS), p=[0.2, 0.15, 0.3, 0.25, 0.05, 0.05])
    return f"{name}({text}, {other})" if name.isalpha() else f"({text} {name} {other})", PAIRS[name](values, more)


def compare(seed):
    """The number of points at which the formula of this seed could be compared."""
    random = np.random.default_rng(seed)
    # Some points lie near the places where quotients read 0/0.
    points = random.choice([0, 1, -0.25], (2, 24)) + random.normal(size=(2, 24)) * np.repeat([1, 0.03], 12)
    u, v = points.astype(np.longdouble)[:, None] + STEP * np.array([[-1, 0, 1], [-0.5, 0, 0.5]])[:, :, None]
    with np.errstate(all="ignore"):
        text, (before, value, after) = formula(random, 4, u, v)
        slope = (after - before) / (2 * STEP)
        tame = (np.abs(after - 2 * value + before) < 1e-10) & (np.abs(value) < 1e4) & (np.abs(slope) < 1e4)
    try:
        equation = si.equations([f"dt(u) + {text} = eta", "dt(v) = 0"])
    except si.InputError:
        return 0
    function, linear = equation.form.pointwise, np.array([equation.form.linear.get((0, j), 0) for j in range(2)])
    direction = np.array([1, 0.5])
    for i in np.flatnonzero(tame):
        point = points[:, i, None]
        found = function.apply("value", point[None])[0, 0, 0] + linear @ point[:, 0]
        found_slope = function.apply("tangent", direction[None, :, None], point)[0, 0, 0] + linear @ direction
        assert (found, found_slope) == pytest.approx((value[i], slope[i]), rel=1e-5, abs=1e-6), (text, point)
    return tame.sum()


@pytest.mark.parametrize("seeds", [range(12), pytest.param(range(12, 300), marks=pytest.mark.slow)])
def test_values_and_slopes(seeds):
    assert sum(map(compare, seeds)) > 8 * len(seeds)


SCRAPS = [
    *"()[],.+-*/=@|'³·µη∇0 ",
    "**",
    "eta",
    "dt(",
    "(x=0)",
    "(t-1)",
    "k",
    "1e200",
    "1j",
    "mean(",
    "sign(",
    "u",
    "v",
]
TEXTS = [
    ["f = a*u/(exp(u) - 1)", "dt(u) = -f + maximum(v[0], 1)*eta", "dt(v) = -(u - 1)*v + dot([[1, 2], [3, a]], eta2)"],
    ["s = sin(k)/k", "dt(u) = multiplier(s, u)*mean(u**2) + cos(x - t) + div(eta)", "dt(v) = curl(eta2)", "div(v) = 0"],
    ["dt(u) = lap(u) - abs(u) + eta", "dt(v) = lap(v)", "v(x=0) = 0", "v(x=2*pi) = 0", "u(x=0) = a", "u(x=2*pi) = t"],
]


@pytest.mark.parametrize("count", [90, pytest.param(3000, marks=pytest.mark.slow)])
def test_mistyped_text_is_read_or_refused(count):
    random, read = np.random.default_rng(count), 0
    for turn in range(count):
        texts = [*TEXTS[turn % 3], "u + v[0]**2", "1/3"]
        which = random.integers(len(texts))
        place = random.integers(len(texts[which]) + 1)
        texts[which] = texts[which][:place] + random.choice(SCRAPS) + texts[which][place + random.integers(3) :]
        *lines, observable, a = texts
        options = {"points": [8, 8], "vectors": ["v"]} if turn % 3 else {"vectors": {"v": 2}}
        with contextlib.suppress(si.InputError):
            equation = si.equations(lines, parameters={"a": a}, calculus="ito", **options)
            assert equation._repr_latex_().startswith("$$")
            si.observable(equation, observable).bind(equation.form.space)
            read += 1
    assert count / 50 < read < count / 2
