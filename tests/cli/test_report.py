import shlex

import numpy as np
import pytest

import bbdask as bb
from bbdask.cli import main
from bbdask.posterior.diagnostics import Check
from tests.posterior.conftest import build


@pytest.fixture(autouse=True)
def saved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    roots = np.random.default_rng(0).normal(size=(200, 2))
    doubt = Check("clusters", "doubtful", "there are only 5 clusters")
    posteriors = {"short": build(roots, 1.0), "long": build(roots, 2.0, checks=[doubt])}
    for name, posterior in posteriors.items():
        posterior.save(f"{name}.bbdask")
    return posteriors


def test_the_files_names_head_the_columns_and_doubts_are_warnings(saved, capsys):
    assert main(["report", "short.bbdask", "long.bbdask"]) == 0
    warning = "bbdask: warning: long: there are only 5 clusters\n"
    assert tuple(capsys.readouterr()) == (f"{bb.report(saved)}\n", warning)


@pytest.mark.parametrize("form", ["text", "markdown", "html", "latex"])
def test_the_flags_are_the_options(saved, capsys, form):
    flags = "--headings Größe --terms t1 --label t1 'a = b' --spread interval --level .9 --digits 3"
    assert main(shlex.split(f"report short.bbdask --format {form} {flags}")) == 0
    options = {"labels": {"t1": "a = b"}, "spread": "interval", "level": 0.9, "digits": 3}
    table = bb.report({"Größe": saved["short"]}, terms=["t1"], **options)
    assert capsys.readouterr().out == getattr(table, f"to_{form}")() + "\n"


@pytest.mark.parametrize(
    ("rest", "status", "message"),
    [
        ("gone.bbdask", 1, "gone.bbdask"),
        ("--terms t2", 1, "no posterior has the term 't2'"),
        ("--headings a b", 2, "one for each"),
        ("long.bbdask --headings a a", 2, "of its own"),
        ("--level 0.9", 2, "needs --spread interval"),
        ("--digits -1", 2, "--digits must be"),
        ("--label t0 a --label t0 b", 2, "twice"),
    ],
)
def test_a_mistake_ends_with_one_line(capsys, rest, status, message):
    assert main(["report", "short.bbdask", *rest.split()]) == status
    output, errors = capsys.readouterr()
    assert (output, errors.count("\n")) == ("", 1)
    assert message in errors
