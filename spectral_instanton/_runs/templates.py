"""Commented run files for `init`, with settings that are known to work."""

import inspect
import json
import math
from typing import Any

from .._models import EQUATIONS
from .schema import OPTIONAL_SECTIONS, SCHEMA

OWN_MODEL = '''"""An equation of your own: u_t + u² u_x − ν u_xx = η. No derivative has to be written."""

import spectral_instanton as si


def equation(points="auto", viscosity=1.0):
    return si.SPDE(
        si.Grid(points),
        linear=lambda k: viscosity * k**2,
        pointwise=lambda u: u**3 / 3,
        outer=lambda k: 1j * k,
    )
'''


def _example(observed: str, noise: Any = (1.0, 10.0), duration: float = 1.0, **sections: Any) -> dict[str, Any]:
    return {
        "forcing": {"spectrum": "mexican-hat", "length": 1.0},
        "observable": {"name": observed},
        "time": {"duration": duration, "steps": "auto"},
        "instanton": {"targets": "auto"},
        "pdf": {"noise": noise},
    } | sections


_FLOW: dict[str, Any] = {
    "forcing": {"spectrum": "mexican-hat", "length": 1.0, "k_max": 3.0},
    "time": {"duration": 1.0, "steps": "auto", "tolerance": 1e-3},
}
_INTENSITY: dict[str, Any] = {
    "forcing": {"spectrum": "flat", "k_max": 2.0, "mean": True},
    "observable": {"expression": "abs(u)**2"},
}
_EXAMPLES = {
    "burgers": _example("gradient"),
    "kdv": _example("value", [0.1, 0.5], forcing={"spectrum": "flat", "k_max": 1.0}),
    "heat": _example("value"),
    "kuramoto-sivashinsky": _example("value", [0.1, 0.5]),
    "kpz": _example("value", [0.1, 1.0]),
    "allen-cahn": _example("value", [0.02, 0.1]),
    "cahn-hilliard": _example("value", [0.05, 0.2], forcing={"spectrum": "flat", "k_max": 3.0}),
    "ginzburg-landau": _example("", [0.05, 0.2], **_INTENSITY),
    "nonlinear-schrodinger": _example("", [0.01, 0.02], **_INTENSITY),
    "boussinesq": _example("strain", [1.0, 3.0], **_FLOW),
    "beta-plane": _example("value", [1.0, 3.0], **_FLOW),
    "surface-quasi-geostrophy": _example("value", [1.0, 3.0], **_FLOW),
    "shell-model": _example("", [0.02, 0.05], forcing={}, observable={"expression": "abs(u[1])**2"}),
    "navier-stokes": _example("strain", [1.0, 3.0], **_FLOW),
    "mhd": _example("current", [0.3, 1.0], **_FLOW),
    "two-mode": _example("gradient", forcing={"variances": [1.0, 0.25]}),
    "gradient-system": _example("value", [0.05, 0.2], 10.0, forcing={"variances": [2.0]}),
    "ornstein-uhlenbeck": _example("value", forcing={"variances": [1.0]}),
    "channel": _example(
        "",
        [0.02, 0.05],
        model={
            "equations": [
                "dt(u) + dot(u, grad(u)) = nu*lap(u) + [2*nu, 0] + eta",
                "div(u) = 0",
                "u(y=0) = 0",
                "u(y=2) = 0",
            ],
            "vectors": ["u"],
            "points": [24, 24],
            "length": [math.tau, 2.0],
            "parameters": {"nu": 0.1},
            "initial": {"u": ["y*(2 - y)", 0]},
        },
        forcing={"spectrum": "flat", "k_max": 3.5},
        observable={"expression": "dy(u[0])", "at": [0.0, 0.0]},
        time=_FLOW["time"],
    ),
    "rayleigh-benard": _example(
        "",
        [0.5, 1.0],
        model={
            "equations": [
                "dt(u) + dot(u, grad(u)) = Pr*lap(u) + Ra*Pr*[0, T]",
                "dt(T) + dot(u, grad(T)) = lap(T) + eta",
                "div(u) = 0",
                "u(y=0) = 0",
                "u(y=1) = 0",
                "T(y=0) = 1",
                "T(y=1) = 0",
            ],
            "vectors": ["u"],
            "points": [12, 14],
            "length": [2.0, 1.0],
            "parameters": {"Ra": 1200.0, "Pr": 1.0},
            "initial": {"T": "1 - y"},
        },
        forcing={"spectrum": "flat", "k_max": 7.5, "amplitude": 0.01},
        observable={"expression": "1 + mean(u[1]*T)"},
        time=_FLOW["time"] | {"duration": 0.25},
    ),
    "text": _example(
        "",
        [0.1, 1.0],
        model={"equations": ["dt(u) + u**2*dx(u) = nu*lap(u) + eta"], "points": "auto", "parameters": {"nu": 1.0}},
        observable={"expression": "dx(u)"},
    ),
    "own": _example("gradient", [0.1, 1.0], model={"name": "model.py:equation", "points": "auto", "viscosity": 1.0}),
}
NAMES = tuple(_EXAMPLES)
# Of the examples that are not described by a built-in equation.
_HEADINGS = {
    "channel": "Plane Poiseuille flow between rigid walls, and the shear at the lower one. Without noise it is 2.",
    "rayleigh-benard": "A layer that is heated from below, short of the onset at Ra = 1708, and its Nusselt number.",
}
# In characters. A longer one gets a line for each entry.
_LONGEST_LIST = 80


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list) and len(json.dumps(value)) > _LONGEST_LIST:
        return "[\n" + "".join(f"    {_toml(item)},\n" for item in value) + "]"
    return json.dumps(value)


def run_file_text(name: str) -> str:
    example, lines = dict(_EXAMPLES[name]), [f"# {_HEADINGS[name]}"] if name in _HEADINGS else []
    if name in EQUATIONS:
        parameters = inspect.signature(EQUATIONS[name]).parameters
        example["model"] = {"name": name} | {
            key: "auto" if key == "points" else parameter.default for key, parameter in parameters.items()
        }
        lines = [f"# {line}".rstrip() for line in str(inspect.getdoc(EQUATIONS[name])).split("\n\n")[0].splitlines()]
    lines.append("# Lines that are commented out show further keys, with their defaults.")
    for section, keys in SCHEMA.items():
        if section == "transition":
            continue
        given = example.get(section, {})
        lines += ["", f"# [{section}]  # switches this on" if section in OPTIONAL_SECTIONS else f"[{section}]"]
        lines[-1] += ", with the keys of [forcing]" * (section == "random_initial")
        lines += [
            f"{key} = {_toml(value)}" + (f"  # {keys[key].meaning}" if key in keys else "")
            for key, value in given.items()
        ]
        for key, rule in keys.items() if section != "random_initial" else ():
            if key not in given:
                lines.append(f"# {key} = {'…' if rule.default is None else _toml(rule.default)}  # {rule.meaning}")
    return "\n".join(lines) + "\n"
