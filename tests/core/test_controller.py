"""The controller of accuracy alone, on values that are known functions of a made-up level."""

import math
from typing import NamedTuple

import numpy as np
import pytest

from spectral_instanton._core.controller import Axis, Comparison, Quantity, Reading, control
from spectral_instanton._core.errors import ComputationError
from spectral_instanton._core.extrapolation import limit_of_a_power_law, limit_of_halvings
from spectral_instanton._core.nodes import Correction, interpolate


class Level(NamedTuple):
    steps: int = 8
    points: int = 8


STEPS = Axis("steps", "steps", "more", lambda at, _: at._replace(steps=2 * at.steps), spacing=lambda at: 1 / at.steps)
POINTS = Axis("points", "points", "more", lambda at, _: at._replace(points=2 * at.points))


def given(kind, factor, limit):
    def comparisons(reading):
        yield Comparison(reading.level._replace(**{kind: 2 * getattr(reading.level, kind)}), factor)

    return Axis(kind, kind, f"raise {kind}", limits=(limit,), comparisons=comparisons)


def quantity(*functions, tolerances=1e-5, log=None):
    def read(level, _near, wanted):
        if log is not None:
            log.append((level, *wanted))
        values = [function(*level) if want else math.nan for function, want in zip(functions, wanted, strict=True)]
        return Reading(level, np.array(values), np.ones(len(values)), np.zeros(len(values)))

    count = len(functions)
    return Quantity(("the value", "the other")[:count], np.broadcast_to(tolerances, count), (2,) * count, read)


def trapezoids(steps, points):
    """Tends to e − 1, as the square of the step and exponentially in the points."""
    return np.trapezoid(np.exp(np.linspace(0, 1, steps + 1)), dx=1 / steps) + math.exp(-points / 3)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-5, 1e-9])
def test_the_error_is_covered_and_within_the_tolerance(tolerance):
    limit = control(quantity(trapezoids, tolerances=tolerance), Level(), STEPS, [POINTS])
    assert abs(limit.values[0] - (math.e - 1)) <= limit.errors[0] <= tolerance
    assert {(finding.kind, finding.severity) for finding in limit.findings} == {("steps", "none"), ("points", "none")}


@pytest.mark.parametrize(("steps", "severity"), [(4, "warning"), (64, "none")])
def test_given_steps_are_measured_while_the_points_are_refined(steps, severity):
    limit = control(quantity(trapezoids), Level(steps), given("steps", 4 / 3, 1e-3), [POINTS])
    (finding,) = (finding for finding in limit.findings if finding.kind == "steps")
    assert finding.severity == severity
    assert finding.value == pytest.approx(limit.values[0] - (math.e - 1), rel=0.01)


def test_given_points_are_measured_while_the_steps_are_refined():
    limit = control(quantity(trapezoids), Level(), STEPS, [given("points", 1.0, 1e-3)])
    assert [str(finding) for finding in limit.findings if finding.severity == "warning"] == [
        "the points changes the value by about 6.5e-02: raise points"
    ]


def test_an_axis_that_cannot_be_measured_is_not_passed():
    limit = control(quantity(trapezoids), Level(), STEPS, [Axis("points", "grid", "", limits=(1.0,))])
    assert [finding.measured for finding in limit.findings if finding.kind == "points"] == [False]


def test_a_value_that_has_met_its_tolerance_is_not_read_again():
    log = []
    both = quantity(trapezoids, lambda steps, _: 1 + steps**-2.0, tolerances=[1e-9, 0.1], log=log)
    limit = control(both, Level(8, 200), STEPS)
    assert [other for _, _, other in log] == [True, True] + [False] * (len(log) - 2) and len(log) > 3
    assert limit.values[1] == pytest.approx(1, abs=1e-12)


def test_a_failure_on_long_steps_is_mended_and_any_other_is_raised():
    def fragile(status):
        def value(steps, points):
            if steps < 30:
                raise ComputationError("too long", status)
            return trapezoids(steps, points)

        return quantity(value)

    assert control(fragile("blow-up"), Level(8, 200), STEPS).values[0] == pytest.approx(math.e - 1, abs=1e-5)
    with pytest.raises(ComputationError, match="too long"):
        control(fragile("unreachable"), Level(), STEPS)


def test_long_steps_that_are_far_off_do_not_vouch_for_the_points():
    def value(steps, points):
        return 1 + 40 / steps**2 + (steps > 8) * math.exp(-points / 3)

    assert control(quantity(value), Level(), STEPS, [POINTS]).values[0] == pytest.approx(1, abs=1e-5)


def test_a_power_law_is_extrapolated_and_a_logarithm_is_refused():
    white = Axis("points", "points", "", POINTS.finer, spacing=lambda at: 1 / at.points, limitless="has no limit")

    def sum_of(power):
        return quantity(lambda _, points: (np.arange(1.0, points + 1) ** -power).sum())

    limit = control(sum_of(2), Level(), STEPS, [white])
    assert abs(limit.values[0] - math.pi**2 / 6) <= limit.errors[0] <= 1e-5
    assert limit.reached["points"].level.points < 5000
    with pytest.raises(ComputationError, match="the value has no limit"):
        control(sum_of(1), Level(), STEPS, [white])


def test_step_errors_that_gather_along_an_axis():
    def value(steps, duration):
        return 1 + math.exp(-duration) + duration / steps**2

    duration = Axis("duration", "duration", "", POINTS.finer, gathers_step_errors=True)
    assert control(quantity(value), Level(), STEPS, [duration]).values[0] == pytest.approx(1, abs=1e-5)
    limit = control(quantity(value), Level(), given("steps", 4 / 3, 1.0), [duration])
    assert [finding.kind for finding in limit.findings if finding.severity == "warning"] == ["duration"]


@pytest.mark.parametrize("seed", range(20))
def test_extrapolations_cover_their_errors(seed):
    random = np.random.default_rng(seed)
    order = 1 + seed % 2
    h = 0.1 / 2.0 ** np.arange(3 + order % 2 + seed % 3)
    values = np.polynomial.polynomial.polyval(h, [*[0] * order, *random.uniform(0.3, 3, 3) * random.choice([-1, 1], 3)])
    limit, error = limit_of_halvings(values, order)
    assert abs(limit) <= error < 3e-3
    if len(h) > 3:
        limit, error = limit_of_a_power_law(h, values)
        assert abs(limit) <= error < 3e-3


@pytest.mark.parametrize("shape", [np.sin, np.sqrt, lambda x: 1.0 * (x > 0.61)], ids=["smooth", "root", "jump"])
def test_nodes_go_where_the_correction_needs_them(shape):
    places = np.linspace(0, 1, 101)
    nodes = []

    def refine(index):
        nodes.append(index)
        return Correction(0.01 * np.array([shape(places[index])]), np.zeros(1))

    found = interpolate(places, np.array([3e-5]), refine)
    assert sorted([*nodes, *found]) == list(range(101)) and len(nodes) < 30
    for index, (correction, _) in found.items():
        assert abs(correction.values[0] - 0.01 * shape(places[index])) <= correction.errors[0] + 1e-15 <= 3.1e-5


def test_nothing_is_interpolated_next_to_a_doubtful_node():
    found = interpolate(
        np.arange(41.0), np.ones(1), lambda index: None if index > 29 else Correction(np.zeros(1), np.zeros(1))
    )
    assert found and max(found) < 29
