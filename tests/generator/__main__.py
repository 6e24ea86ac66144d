"""Pose many problems, print each that was not answered rightly and quietly, and count them."""

import argparse
import dataclasses
import json
import sys
from collections import Counter
from pathlib import Path

import numpy as np

from .case import VERDICTS, Outcome, judge
from .families import FAMILIES

_COMPILATION_SECONDS = 120


def family_of(seed, names):
    weights = np.array([FAMILIES[name].WEIGHT for name in names], float)
    return FAMILIES[names[np.random.default_rng([seed, 1]).choice(len(names), p=weights / weights.sum())]]


def _share(count, total):
    return f"{count} of {total} ({count / max(total, 1):.1%})"


def summary(outcomes):
    lines = []
    for kind in sorted({outcome.kind for outcome in outcomes}):
        own = [outcome for outcome in outcomes if outcome.kind == kind]
        counts = Counter(outcome.verdict for outcome in own)
        automatic = [outcome for outcome in own if outcome.automatic and not outcome.doubtful]
        troubled = sum(outcome.verdict in ("warned", "refused", "stalled") for outcome in automatic)
        covered = [all(outcome.covered) for outcome in own if outcome.covered and outcome.verdict in ("right", "wrong")]
        lines += [
            f"{kind}: {len(own)} cases in {sum(outcome.seconds for outcome in own):.0f} s of processor time",
            "  " + ", ".join(f"{counts[verdict]} {verdict}" for verdict in VERDICTS),
            f"  crashes: {counts['crashed']}",
            f"  wrong without a warning: {counts['wrong']}",
            f"  refused, stalled or warned with automatic settings: {_share(troubled, len(automatic))}",
            f"  left out of that share, since a warning is due: {sum(outcome.doubtful for outcome in own)}",
            f"  quiet cases whose error estimates all cover the error: {_share(sum(covered), len(covered))}",
        ]
    return "\n".join(lines)


def _arguments():
    parser = argparse.ArgumentParser(prog="python -m generator", description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="FAMILY:SEED", help="repeat these, and print them as scripts")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--families", nargs="+", choices=list(FAMILIES), default=list(FAMILIES))
    parser.add_argument("--seconds", type=float, default=30, help="the processor time after which a case has stalled")
    parser.add_argument("--record", type=Path, help="a file that keeps the outcomes; seeds in it are not repeated")
    return parser.parse_args()


def _repeat(cases, seconds):
    for case in cases:
        name, seed = case.split(":")
        outcome = judge(FAMILIES[name], int(seed), seconds)
        print(*outcome.script, f"# {outcome} ({outcome.seconds:.1f} s)\n", sep="\n", flush=True)
        yield outcome


def _compile(names):
    """Outside the limit of time, lest the first use of a kernel count as a stall."""
    for name in names:
        for seed in FAMILIES[name].QUICK:
            judge(FAMILIES[name], seed, _COMPILATION_SECONDS)


def _survey(arguments):
    _compile(arguments.families)
    record = arguments.record
    lines = record.read_text().splitlines() if record and record.exists() else []
    known = {outcome.seed: outcome for outcome in (Outcome(**json.loads(line)) for line in lines)}
    for seed in range(arguments.first, arguments.first + arguments.count):
        if (outcome := known.get(seed)) is None:
            outcome = judge(family_of(seed, arguments.families), seed, arguments.seconds)
            if record:
                with record.open("a") as file:
                    print(json.dumps(dataclasses.asdict(outcome)), file=file)
        if outcome.verdict != "right":
            print(str(outcome)[:400], flush=True)
        yield outcome


def main():
    arguments = _arguments()
    if arguments.cases:
        outcomes = list(_repeat(arguments.cases, arguments.seconds))
    else:
        outcomes = list(_survey(arguments))
        print(summary(outcomes))
    return any(outcome.verdict in ("wrong", "crashed") for outcome in outcomes)


if __name__ == "__main__":
    sys.exit(main())
