"""From a network of refined channels to the result: the rate of the whole, its findings, and the path that is shown."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from .._core.arrays import Array, interpolated
from .._core.findings import Finding, failure, not_checked, passed, warning
from .chain import AWAY, END, START, total_rate
from .channels import Channel
from .network import Network
from .result import Transition
from .score import packed

# In units of the way: the path is shown from this far from the start until this near to the saddle.
_LEFT = _ARRIVED = 2e-3
# The times at which the path is kept, in 0 to 3 dimensions.
_SNAPSHOTS = (1001, 201, 21, 5)


def _of_the_network(network: Network, action: float) -> Iterator[Finding]:
    if network.is_open():
        message = f"more than {len(network.explored) + 1} stable states take part, so the action is only a lower bound"
        remedy = "if an unknown is an angle, give the equation on a circle; or leave out `end` for the first jump alone"
        yield failure("states", "many-states", message, remedy)
        return
    yield passed("states", len(network.states))
    for link in network.one_way()[:1]:
        message = f"no way was found from stable state {link.destination} back to {link.source}"
        remedy = "if the noise can take one, the rate may be much too high; raise `starts`, and check it by sampling"
        yield warning("states", message, remedy)
    for link in network.links:
        leaving = [other for other in network.counted() if other.source == link.source]
        least = min((network.channels[other.channel].action for other in leaving), default=0.0)
        own = network.channels[link.channel].action
        if network.destination(link) == AWAY and own <= max(least, action * (link.source == START)) + network.tie:
            message = (
                f"stable state {link.source} is left at the action {own:.4g} for no stable state, as in a blow-up, so "
                "most paths never reach the end"
            )
            yield warning("states", message, "leave out `end` for the rate of leaving `start`")
            return


def _of_the_channels(leading: list[Channel], wants_prefactor: bool) -> Iterator[Finding]:
    """The worst finding of each kind, failures first. What only stands in the way of a prefactor may not matter."""
    findings = [finding for channel in leading for finding in channel.findings]
    for severity in ("failure", "warning"):
        for finding in findings:
            is_idle = not wants_prefactor and (finding.kind == "ends" or finding.status == "zero-mode")
            if finding.severity == severity:
                yield dataclasses.replace(finding, severity="note", status="") if is_idle else finding
    doubted = {finding.kind for finding in findings if finding.severity in ("failure", "warning")}
    others = sorted((one for one in findings if one.kind not in doubted), key=lambda one: not one.measured)
    yield from {finding.kind: finding for finding in others}.values()


def _table(network: Network) -> Array:
    rows = []
    keys = [(link.source, link.destination if network.has_end else END, link.channel) for link in network.links]
    for source, destination, index in dict.fromkeys(keys):
        channel = network.channels[index]
        copies = keys.count((source, destination, index))
        numbers = channel.action, channel.zero_modes, channel.log_prefactor + math.log(copies)
        rows.append([source, destination, *numbers, copies, channel.eigenvalue])
    return np.array(rows)


def _arrays(network: Network, main: Channel) -> dict[str, Array]:
    """The path over the highest barrier and all states, in physical space; and the routes that guide sampling."""
    way = main.way
    course = way.course
    level = way.course.level
    model = level.model
    first = network.basin(START).motion

    def adopted(rows: Array) -> Array:
        return model.space.adopted(rows, first.space)

    # The long rests at the start and at the saddle are cut short.
    from_start, from_end = (np.linalg.norm((course.states - one) / way.scale, axis=1) for one in (way.start, way.end))
    last = np.flatnonzero(from_end > _ARRIVED)[-1:].sum() if way.edge == "saddle" else level.steps
    up = slice(min(np.argmax(from_start > _LEFT), last), last + 1)
    down = adopted(main.down.states[1:])
    known = np.r_[level.mesh.times[up] - level.mesh.times[last], main.down.times[1:]]
    if first.period:
        # The times keep the phase of the forcing.
        known += level.clock % first.period - first.period
    momenta = 0 * course.states if main.momenta is None else main.momenta / model.space.volume
    times = np.linspace(known[0], known[-1], _SNAPSHOTS[model.space.dimension])
    u = np.vstack([course.states[up], down])
    p = np.vstack([momenta[up], 0 * down])
    states = [state.state for state in network.states]
    if not network.has_end:
        # The end is where the likeliest path goes, or the last that was seen of it.
        landing = main.down.states[-1] if main.down.landing is None else main.down.landing
        states[1:] = [landing, *(one.state for one in network.states[1:] if not one.holds(landing[None])[0])]
    routes = [
        (route := network.channels[link.channel].routes[link.copy])._replace(
            source=link.source,
            destination=link.destination if network.has_end else END,
            states=adopted(route.states),
            momenta=adopted(route.momenta),
        )
        for link in network.links
    ]
    return model.shown.coordinates() | {
        "time": times,
        "u": model.to_physical(interpolated(known, u * (np.abs(u) > 1e-10 * way.scale), times), times),
        "p": model.variations(interpolated(known, p, times)),
        "saddle": model.to_physical(way.end),
        "states": model.to_physical(adopted(np.array(states))),
        "routes": packed(routes),
    }


def result_of(network: Network, wants_prefactor: bool) -> Transition:
    rate = total_rate(network.jumps(network.counted()), network.tie)
    assert rate is not None
    powers = network.influences()
    leading = [network.channels[index] for index in powers]
    weights = np.abs(list(powers.values()))
    main = max(leading, key=lambda channel: channel.action)
    findings = (
        *_of_the_network(network, rate.action),
        *_of_the_channels(leading, wants_prefactor),
        not_checked("sampling"),
    )
    has_prefactor = all(math.isfinite(channel.log_prefactor) for channel in leading)
    has_prefactor &= not any(finding.severity == "failure" for finding in findings)
    errors = [(channel.action_error, channel.log_prefactor_error) for channel in leading]
    action_error, log_prefactor_error = (weights @ np.array(errors)).tolist()
    source = next(link.source for link in network.links if network.channels[link.channel] is main)
    return Transition(
        action=rate.action,
        log_prefactor=float(rate.log_prefactor) if has_prefactor else math.nan,
        zero_modes=rate.zero_modes,
        copies=sum(len(channel.routes) for channel in leading if channel.action >= main.action - network.tie),
        action_error=action_error,
        log_prefactor_error=log_prefactor_error if has_prefactor else math.nan,
        eigenvalue=max(channel.eigenvalue for channel in leading),
        growth_rate=main.way.rate,
        prefactor_method=main.method,
        points=main.way.course.level.points,
        steps=main.way.course.level.steps,
        sampling_step=min(channel.sampling_step for channel in network.channels if channel.action <= 2 * main.action),
        step_bias=float(weights @ [channel.step_bias for channel in leading]),
        has_end=network.has_end,
        period=network.basin(START).motion.period or math.nan,
        start_period=network.states[source].lap,
        edge=main.way.edge,
        findings=findings,
        channels=_table(network),
        arrays=_arrays(network, main),
    )
