"""Finished stages in the checkpoints of formats 1 and 2, in today's encoding. Stages under way have not changed."""

import dataclasses
from typing import Any

from .._core.codec import Layout, encode
from .._core.findings import stored_findings
from .._core.monitor import State
from .._instanton.instanton import Instanton
from .._prefactor.common import Prefactor

_KEPT_FIELDS = {field.name for field in dataclasses.fields(Instanton)}


def _branch(state: State, index: int) -> Instanton:
    """Format 1 had no layout, and kept the noises in one array."""
    summary = state["summaries"][index]
    own = {name.split()[0]: value for name, value in state.items() if name.endswith(f" {index}")}
    layout: Any = Layout({name: own[name] for name in ("steps", "duration", "points") if name in own})
    return Instanton(
        layout,
        noise=own["noise"] if own else state["noises"][index],
        track=own.get("track"),
        findings=stored_findings(summary),
        **{name: value for name, value in summary.items() if name in _KEPT_FIELDS},
    )


def upgraded(stage: str, state: State) -> State:
    if "summaries" in state:
        first, *others = (_branch(state, index) for index in range(len(state["summaries"])))
        return encode(dataclasses.replace(first, alternatives=others))
    if "log_prefactor" in state:
        method = stage[: stage.rindex("-")]
        return encode(Prefactor(state["log_prefactor"], method, state["error"]))
    return state
