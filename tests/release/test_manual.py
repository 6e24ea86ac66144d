"""The manual's examples print what it shows, and its references are complete."""

import ast
import re
import shlex
import subprocess
import sys
from decimal import Decimal

import pytest
from helpers import ROOT

import spectral_instanton as si
from spectral_instanton._analysis.point import SUMMARY_FIELDS
from spectral_instanton._models import EQUATIONS
from spectral_instanton._runs.schema import SCHEMA

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# An example, and the block of text under it that shows its output.
EXAMPLE = re.compile(r"^```(python|toml|console)\n(.*?)^```(?:\n\n```text\n(.*?)^```)?", re.MULTILINE | re.DOTALL)
DECIMAL = re.compile(r"-?\d+(?:\.\d*(?:e[-+]?\d+)?|e[-+]?\d+)")
LAYERS = [
    "core",
    "spectral",
    "physics",
    "text",
    "models",
    "dynamics",
    "instanton",
    "prefactor",
    "sampling",
    "analysis",
    "transition",
    "verification",
    "output",
    "runs",
]


def _agrees(shown, printed):
    """Words and whole numbers are equal, and a decimal number is within one unit of the last digit that is shown."""
    if "".join(DECIMAL.sub("#", shown).split()) != "".join(DECIMAL.sub("#", printed).split()):
        return False
    pairs = zip(map(Decimal, DECIMAL.findall(shown)), map(Decimal, DECIMAL.findall(printed)), strict=True)
    return all(abs(one - other) <= Decimal(10) ** one.as_tuple().exponent for one, other in pairs)


def shows(shown, printed):
    """Line by line. A line "…" stands for any lines, such as those that depend on the machine."""
    if not shown:
        return not printed
    if shown[0].strip() == "…":
        return any(shows(shown[1:], printed[start:]) for start in range(len(printed) + 1))
    return bool(printed) and _agrees(shown[0], printed[0]) and shows(shown[1:], printed[1:])


@pytest.mark.parametrize(
    ("shown", "printed", "verdict"),
    [
        ("action 1.157 ok", "action  1.1565 ok", True),
        ("action 1.157 ok", "action 1.159 ok", False),
        ("action 1.157 ok", "action -1.157 ok", False),
        ("action 1.157 ok", "action nan ok", False),
        ("action 1.157 ok", "action 1.157 saddle", False),
        ("2.1e-09", "2.3e-09", False),
        ("2 copies", "3 copies", False),
        ("first\n…\nlast", "first\n0.3 s\nlast", True),
        ("first", "first\nlast", False),
        ("", "1.0", False),
    ],
)
def test_outputs_are_compared_to_the_digits_shown(shown, printed, verdict):
    assert shows(shown.splitlines(), printed.splitlines()) == verdict


@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLE.search(page.read_text())], ids=lambda page: page.name
)
def test_examples_print_what_is_shown(page, tmp_path, monkeypatch, cli, caplog, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, text, shown in EXAMPLE.findall(page.read_text()):
        if named := re.match(r"# file: (\S+)", text):
            (tmp_path / named[1]).parent.mkdir(exist_ok=True)
            (tmp_path / named[1]).write_text(text)
            continue
        if language == "console":
            commands = [shlex.split(line.removeprefix("$ spectral-instanton ")) for line in text.splitlines()]
            printed = "".join(cli(*command).out for command in commands)
            shown = shown or "…"
        else:
            exec(compile(text, str(page), "exec"), names)
            printed = capsys.readouterr().out
        assert shows(shown.splitlines(), printed.splitlines()), f"{text}\nprints\n{printed}\nand not\n{shown}"
    assert not [record.message for record in caplog.records if record.levelname == "WARNING"]


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("api.md", si.__all__),
        (
            "run-file.md",
            [
                *EQUATIONS,
                *(f"{section}.{key}" for section in SCHEMA.keys() - {"random_initial"} for key in SCHEMA[section]),
            ],
        ),
        ("files.md", SUMMARY_FIELDS),
    ],
)
def test_references_are_complete(page, names):
    text = (ROOT / "docs" / page).read_text()
    assert not [name for name in names if f"`{name}`" not in text]


def _prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def _anchors(page):
    headings = re.findall(r"^#+ (.*)", _prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    broken = []
    for page in PAGES:
        # In code, such as `u[1](y=0)`, brackets make no link.
        text = re.sub(r"`[^`]*`", "code", _prose(page))
        for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
            target = page.parent / file if file else page
            if not target.exists() or (anchor and anchor not in _anchors(target)):
                broken.append(f"{page.name}: {file}#{anchor}")
    assert not broken


def test_the_readme_lists_every_page():
    assert not [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in PAGES[0].read_text()]


def test_imports_go_one_way():
    for file in ROOT.glob("spectral_instanton/_*/*.py"):
        layer = file.parent.name[1:]
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == 2:
                imported = node.module.split(".")[0][1:] if node.module else "text"
                assert LAYERS.index(imported) < LAYERS.index(layer), file
                assert imported != "models" or layer == "runs", file
            elif isinstance(node, ast.Import | ast.ImportFrom):
                package = (getattr(node, "module", None) or node.names[0].name).split(".")[0]
                assert file.name == {"pyfftw": "fftw.py", "mpi4py": "parallel.py"}.get(package, file.name)


def test_the_slurm_script_requeues_only_when_asked(tmp_path):
    """Stand-ins for SLURM's two commands record what the script does."""
    (tmp_path / "scontrol").write_text('#!/bin/sh\necho "scontrol $*"\n')
    (tmp_path / "srun").write_text('#!/bin/sh\necho "$*"\nexit $STATUS\n')
    for tool in tmp_path.iterdir():
        tool.chmod(0o755)
    for status in (0, 1, 75):
        env = {
            "PATH": f"{tmp_path}:/usr/bin:/bin",
            "STATUS": str(status),
            "SLURM_JOB_ID": "7",
            "SLURM_ARRAY_JOB_ID": "5",
            "SLURM_ARRAY_TASK_ID": "0",
        }
        done = subprocess.run(["bash", ROOT / "runs/slurm.sh", "here"], env=env, capture_output=True, text=True)
        assert done.returncode == status and "--index 0" in done.stdout
        assert ("scontrol requeue 5_0" in done.stdout) == (status == 75)


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted(ROOT.glob("solvers/*.py")), ids=lambda script: script.name)
def test_solver_scripts(script, tmp_path):
    subprocess.run([sys.executable, script], cwd=tmp_path, check=True)
    assert set(si.load(tmp_path / "results" / script.stem).status) == {"ok"}
