"""Small problems in which something is not smooth or not generic, each with an exact answer of its own."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.integrate import quad, solve_ivp
from scipy.linalg import solve_continuous_lyapunov
from scipy.special import iv, logsumexp

from ..disguises import Disguise, System, substituted
from ..gaussian import Gaussian
from ..questions import ask, check_point, steps_of

KIND, WEIGHT, QUICK = "densities", 10, (3054, 3132, 3154)


@dataclass(frozen=True)
class _Law:
    typical: float
    branches: Callable
    moments: Callable | None = None


def _disguised(draw, system, observed, start, curves=("exp", "sinh"), **options):
    disguise = Disguise(draw, system, curves, shear=False)

    def problem_of(gauge):
        observable = disguise.observable(substituted(gauge, w=observed))
        steps = steps_of(draw, 0.15)
        return draw.call(
            "Problem", disguise.equation(), None, observable, steps=steps, initial=disguise.state(start), **options
        )

    return problem_of


def _plain(draw, equation, observed, **options):
    return lambda gauge: draw.call(
        "Problem", equation, None, substituted(gauge, w=observed), steps=steps_of(draw, 0.15), **options
    )


def _odd_fluctuations(draw):
    """z0² where z1² drives z0. Both signs of z0 cost the same, with z1 = 0, but z1's fluctuations help only one."""
    rate, drive, a = draw.number(0.5, 2), draw.number(0.1, 0.3), draw.number(0.5, 1)
    variance = -math.expm1(-2 * rate) / (2 * rate)

    def branch(z):
        # ⟨exp ∫ h z1²/2ε⟩ = exp(∫ h Q/2), with dQ/dt = 1 − 2Q + h Q².
        def riccati(t, state):
            h = 2 * drive * z / variance * math.exp(rate * t)
            return 1 - 2 * state[0] + h * state[0] ** 2, h * state[0] / 2

        gain = solve_ivp(riccati, (-1, 0), [0, 0], rtol=1e-10, atol=1e-12).y[1, -1]
        return z**2 / 2 / variance, gain - math.log(variance) / 2 - math.log(2 * abs(z))

    system = System([f"-{rate!r}*z0 + {drive!r}*z1**2", "-z1"], ["eta0", "eta1"])
    law = _Law(0.0, lambda w: [branch(math.sqrt(w)), branch(-math.sqrt(w))])
    ask(draw, _disguised(draw, system, "z0**2", [0, 0]), law, a**2, points=1)


def _crossing(draw):
    """z0 + z1⁴/4 is reached by z0 at first, and by z1 further out. The density is one quadrature."""
    first, second, noise = draw.number(0.8, 1.2), draw.number(0.8, 1.2), 0.01
    system = System([f"-{first!r}*z0", f"-{second!r}*z1"], ["eta0", "eta1"])
    problem = _disguised(draw, system, "z0 + z1**4/4", [0, 0], curves=(), duration=math.inf)("w")
    results = draw.call("solve", problem, "auto", noise=[noise, 0.3])
    z, spacing = np.linspace(-5, 5, 20001, retstep=True)
    # Beside the crossing, where the branches are born, the Gaussian theory rightly warns.
    draw.doubtful = True
    for a in (second / first) ** (2 / 3) * np.linspace(1.4, 1.9, 6):
        exact = logsumexp(-(second * z**2 + first * (a - z**4 / 4) ** 2) / noise)
        exact += math.log(spacing * math.sqrt(first * second) / math.pi / noise)
        if math.isfinite(value := results.density(noise).log_pdf(a)):
            draw.claim("smooth log_pdf", value, exact, 0.15)


def _kinked_integral(draw):
    """∫f(z) ds over 0 < s < 1, for z = −depth + speed·s + W(s). f has the slope 1 above zero, and `below` under it.

    If the path crosses zero at s = c, its noise is λ g(s), with g = ∫ₛ¹ f′. The crossing adds (1 − below) W(c)²/2z′(c)
    to the observable, which gives the second variation one eigenvalue. We choose c and λ, and the depth follows.
    """
    below, crossing, multiplier, speed = draw.pick([-1, 0]), draw.number(0.3, 0.5), draw.number(0.3, 1), 2.0

    def response(s):
        return 1 - max(s, crossing) + below * max(crossing - s, 0)

    before = quad(response, 0, crossing)[0]
    square = quad(lambda s: response(s) ** 2, 0, 1, points=[crossing])[0]
    depth = speed * crossing + multiplier * before
    without_noise = speed * (1 - (1 - below) * crossing**2) / 2 - depth * response(0)
    eigenvalue = (1 - below) * multiplier * (crossing - before**2 / square) / (speed + multiplier * (1 - crossing))
    branch = multiplier**2 * square / 2, -math.log(square * (1 - eigenvalue)) / 2
    text = "abs(z0)" if below else draw.pick(["(z0 + abs(z0))/2", "maximum(z0, 0)"])
    problem = _disguised(draw, System([repr(speed)], ["eta0"]), f"integral({text})", [-depth])("w")
    check_point(draw, draw.call("solve", problem, [without_noise + multiplier * square]), 0, [branch])


def _conversion(draw):
    """A ⇌ B at equal rates, from B = 0. The two noises add up to a constant variance, so A is Gaussian."""
    total, rate = draw.scale(0.1, 1e4), draw.scale(0.5, 2)
    flux = "flux = k1*(B - A) + sqrt(k1*B)*eta1 - sqrt(k1*A)*eta2"
    equation = draw.call("equations", [flux, "dt(A) = flux", "dt(B) = -flux"], parameters={"k1": rate}, calculus="ito")
    law = Gaussian(total / 2 * (1 + math.exp(-2 * rate)), -total / 4 * math.expm1(-4 * rate))
    problem_of = _plain(draw, equation, "A", initial={"A": total, "B": 0})
    ask(draw, problem_of, law, law.typical - total * draw.number(0.1, 0.3), points=1)


def _square_root(draw):
    """Cox, Ingersoll and Ross: du = k(m − u) dt + √(2ku) dW has the gamma density u^(m/ε − 1) exp(−u/ε)."""
    mean, rate = draw.scale(1e-3, 1e3), draw.scale(0.1, 10)
    equation = draw.call("equations", f"dt(u) = {rate!r}*({mean!r} - u) + sqrt({2 * rate!r}*u)*eta", calculus="ito")
    law = _Law(
        mean,
        lambda u: [(u - mean - mean * math.log(u / mean), math.log(mean) / 2 - math.log(u))],
        lambda noise: (mean, mean * noise),
    )
    problem_of = _plain(draw, equation, "u", initial=mean, duration=math.inf)
    ask(draw, problem_of, law, mean * draw.pick([0.2, 0.4, 2, 3]), points=2, direct=1)


def _free_phase(draw):
    """A Hopf oscillator at rest in its frame. s = |z|² has the density exp(−(s − m)²/2ε), whatever the phase does."""
    level = draw.number(0.7, 2)
    line = f"dt(z) = ({level!r} - abs(z)**2)*z + eta1 + 1j*eta2"
    equation = draw.call("equations", line, complex=["z"])
    problem_of = _plain(draw, equation, "abs(z)**2", initial={"z": math.sqrt(level)}, duration=math.inf)
    ask(draw, problem_of, Gaussian(level, 1.0), level * draw.pick([0.5, 1.5, 2]), points=1)


def _circle(draw):
    """dθ = −k sin θ dt + dW, written for the cosine and the sine, which leaves a neutral direction off the circle."""
    k = draw.number(0.7, 2)
    lines = [f"turn = -{k!r}*s + eta", "dt(c) = -s*turn", "dt(s) = c*turn"]
    equation = draw.call("equations", lines, calculus="stratonovich")

    def branches(s):
        return [(2 * k * (1 - math.sqrt(1 - s**2)), math.log(2 * k / (1 - s**2)) / 2)]

    problem_of = _plain(draw, equation, "s", initial=[1.0, 0.0], duration=math.inf)
    ask(draw, problem_of, _Law(0.0, branches), draw.number(0.3, 0.6), points=1)


def _pulse(draw):
    """A short kick of unit area, long before the end."""
    rate, age, width = draw.number(0.03, 0.1), draw.number(5, 25), draw.scale(0.002, 0.1)
    drift = f"-{rate!r}*z0 + exp(-((t + {age!r})/{width!r})**2)/{width * math.sqrt(math.pi)!r}"
    law = Gaussian(math.exp(-rate * age + (rate * width) ** 2 / 4), -0.01 * math.expm1(-60 * rate) / (2 * rate))
    problem_of = _disguised(draw, System([drift], ["0.1*eta0"]), "z0", [0], duration=30)
    ask(draw, problem_of, law, law.typical + draw.number(0.3, 1), points=1, direct=1)


def _oscillator_energy(draw):
    """The stationary energy is exponential. All phases reach it alike, and no symmetry of the equation says so."""
    friction, energy = draw.number(0.3, 1), draw.number(0.5, 2)
    system = System(["z1", f"-z0 - {friction!r}*z1"], ["0", f"{math.sqrt(2 * friction)!r}*eta0"])
    problem = _disguised(draw, system, "(z0**2 + z1**2)/2", [0, 0], curves=(), duration=math.inf)("w")
    results = draw.call("solve", problem, [energy])
    draw.doubtful = True
    if results[0].status == "free-time":
        draw.claim("is called free-time", 1, 0, 0)
    else:
        check_point(draw, results, 0, [(energy, math.log(math.tau))], zero_modes=1)


def _rough_field(draw):
    """Damped diffusion under white noise. The variance Σ 1/(4π(m² + k²)) converges only as 1/points."""
    mass = draw.number(0.5, 2)
    equation = draw.call("equations", f"dt(u) = lap(u) - {mass**2!r}*u + eta", points="auto")
    forcing = draw.call("flat_band", mean=True)
    problem = draw.call("Problem", equation, forcing, "u", duration=math.inf, steps="auto")
    law = Gaussian(0.0, 1 / (4 * mass * math.tanh(math.pi * mass)))
    check_point(draw, draw.call("solve", problem, [1.0]), 0, law.branches(1.0))


def _uneven_diffusion(draw):
    """The stiffness is not in the linear part. The covariance of the modes solves Lyapunov's equation."""
    order, depth = draw.pick([1, 3]), draw.number(0.2, 0.8)
    sign = "-" * (order == 3)
    line = f"dt(u) = {sign}dx(exp({depth!r}*cos(x))*dx(u, {order})) - u + eta"
    k = np.arange(-20.0, 21)
    drift = -k[:, None] * iv(k[:, None] - k, depth) * k**order - np.eye(len(k))
    variance = solve_continuous_lyapunov(drift, np.diag((abs(k) < 2.5) / -math.tau)).sum()
    equation = draw.call("equations", line, points="auto")
    problem = draw.call(
        "Problem", equation, draw.call("flat_band", 2.5, mean=True), "u", duration=math.inf, steps="auto"
    )
    check_point(draw, draw.call("solve", problem, [1.0]), 0, Gaussian(0.0, variance).branches(1.0))


def pose(draw):
    kind = draw.one_of(
        odd_fluctuations=3,
        crossing=0.5,
        kinked_integral=3,
        conversion=2,
        square_root=3,
        free_phase=1.5,
        circle=1,
        pulse=2,
        oscillator_energy=0.5,
        rough_field=0.3,
        uneven_diffusion=0.7,
    )
    globals()[f"_{kind}"](draw)
