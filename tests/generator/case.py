"""A problem with known answers, and the verdict on what the package says about it."""

import contextlib
import logging
import math
import signal
import time
import traceback
import warnings
from dataclasses import dataclass, field

import numpy as np

import spectral_instanton as si

# "stalled" is a refusal that never came.
VERDICTS = ("right", "warned", "refused", "stalled", "wrong", "crashed")


@dataclass(frozen=True)
class Claim:
    """A number from the package. It is wrong beyond `allowed` from `exact`; `estimate` is the package's own bound."""

    name: str
    value: float
    exact: float
    allowed: float
    estimate: float = math.nan

    @property
    def error(self):
        return abs(self.value - self.exact)

    def __str__(self):
        return f"{self.name} = {self.value:.8g} ± {self.estimate:.2g}, exactly {self.exact:.8g}"


class Draw:
    """The random choices of one case, and all that came of them.

    `features` names the choices, and `script` has the calls as Python. `automatic` is false once steps or points are
    given. A case is `doubtful` if the theory does not cover it, so that a warning is a right answer.
    """

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        self.features = []
        self.script = []
        self.claims = []
        self.warnings = []
        self.automatic = True
        self.doubtful = False
        self._names = {}

    def maybe(self, feature, chance):
        if taken := bool(self.random.random() < chance):
            self.features.append(feature)
        return taken

    def one_of(self, **weights):
        """A feature, by its weight."""
        chances = np.array(list(weights.values()), float)
        self.features.append(list(weights)[self.random.choice(len(weights), p=chances / chances.sum())])
        return self.features[-1]

    def pick(self, options):
        return options[self.random.integers(len(options))]

    def number(self, low, high):
        """With the three digits that a person would type."""
        return float(f"{self.random.uniform(low, high):.3g}")

    def scale(self, low, high):
        """Evenly in the logarithm."""
        return float(f"{low * (high / low) ** self.random.random():.3g}")

    def sign(self):
        return self.pick([-1, 1])

    def call(self, function, *arguments, **options):
        """A public function, by name. The call joins the script, which then repeats the case without the generator."""
        options = {key: value for key, value in options.items() if value is not None}
        shown = [*map(self._shown, arguments), *(f"{key}={self._shown(value)}" for key, value in options.items())]
        name = f"{function.lower()}_{len(self.script)}"
        self.script.append(f"{name} = si.{function}({', '.join(shown)})")
        result = getattr(si, function)(*arguments, **options)
        self._names[id(result)] = name, result
        return result

    def _shown(self, value):
        if id(value) in self._names:
            return self._names[id(value)][0]
        with np.printoptions(legacy="1.25"):
            return repr(value)

    def claim(self, name, value, exact, allowed, estimate=math.nan):
        self.claims.append(Claim(name, float(value), float(exact), float(allowed), float(estimate)))

    def heed(self, result):
        """Note the warnings of a result, and end the case if it is marked as failed."""
        self.warnings += list(getattr(result, "warnings", ()))
        if getattr(result, "status", "ok") != "ok":
            raise Refused(f"{result.status}: {result.advice}")
        return result


class Refused(Exception):
    pass


class _Stalled(BaseException):
    """Not an Exception, which the package might catch."""


@dataclass
class Outcome:
    """`covered` tells for each error estimate whether it held."""

    family: str
    seed: int
    kind: str
    verdict: str
    reason: str
    automatic: bool
    doubtful: bool
    seconds: float
    features: list = field(default_factory=list)
    covered: list = field(default_factory=list)
    script: list = field(default_factory=list)

    def __str__(self):
        return f"{self.family}:{self.seed} {self.verdict} [{' '.join(self.features)}] {self.reason}"


@contextlib.contextmanager
def _logged_into(messages):
    log, handler = logging.getLogger("spectral_instanton"), logging.Handler(logging.WARNING)
    handler.emit = lambda record: messages.append(record.getMessage())
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)


@contextlib.contextmanager
def _limited_to(seconds):
    """Of processor time, so that the load of the machine does not matter. Zero is no limit."""

    def stop(*_):
        raise _Stalled

    before = signal.signal(signal.SIGPROF, stop)
    # It fires again, in case that it first did inside a callback, where exceptions are lost.
    signal.setitimer(signal.ITIMER_PROF, seconds, 1.0)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)


def _verdict(family, draw, seconds):
    try:
        with _limited_to(seconds), _logged_into(draw.warnings), warnings.catch_warnings(action="ignore"):
            family.pose(draw)
    except (Refused, si.InputError, si.ComputationError) as refusal:
        return "refused", str(refusal)
    except _Stalled:
        return "stalled", f"no answer in {seconds:g} s"
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        return "crashed", f"{error!r} in {place.filename}:{place.lineno}"
    false = [str(claim) for claim in draw.claims if not claim.error <= claim.allowed]
    if draw.warnings:
        return "warned", "; ".join([draw.warnings[0], *false])
    if not draw.claims:
        return "refused", "no value was given"
    return ("wrong", "; ".join(false)) if false else ("right", "")


def judge(family, seed, seconds=0.0):
    """Pose the problem of this seed, from a module of `families`."""
    draw, start = Draw(seed), time.process_time()
    verdict, reason = _verdict(family, draw, seconds)
    estimated = [claim for claim in draw.claims if math.isfinite(claim.estimate)]
    if verdict == "right":
        reason = "; ".join(str(claim) for claim in estimated if not claim.error <= claim.estimate)
    return Outcome(
        family.__name__.rpartition(".")[2],
        seed,
        family.KIND,
        verdict,
        reason,
        draw.automatic,
        draw.doubtful,
        time.process_time() - start,
        draw.features,
        [claim.error <= claim.estimate for claim in estimated],
        draw.script,
    )
