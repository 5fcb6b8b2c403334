"""Marked options become flags, survive a journey, and show nowhere."""

import ast
import copy
import json
import pickle
import re
import zipfile
from pathlib import Path

import numpy as np
import pytest
from distributed.core import error_message

import bbdask as bb
from bbdask import errors
from bbdask.cli import main
from bbdask.cli.wording import OPTIONS, PHRASES, in_flags
from bbdask.errors import message_of, option
from bbdask.posterior.diagnostics import Check, Diagnostics
from bbdask.posterior.result import record_of

PACKAGE = Path(bb.__file__).parent
MARK = option("")[0]
MARKED = f"raise {option('subset_size')}, or say {option('rare', 'keep')}"
PLAIN = "raise subset_size, or say rare='keep'"
FLAGS = "raise --subset-size, or say --rare keep"
# An option in Python's spelling: with a sign or an underscore. Or else a phrase.
IN_PYTHON = re.compile(
    "|".join(
        [rf"(?<![\w.-]){name}(=|\b)" if "_" in name else rf"(?<![\w.-]){name}=" for name in OPTIONS]
        + [re.escape(phrase) for phrase in PHRASES]
    )
)


@pytest.mark.parametrize(
    ("marked", "typed"),
    [
        (option("draws"), "--draws"),
        (option("columns="), "--columns"),
        (option("skip_footer=N"), "--skip-footer N"),
        (option("subset_size=1,000"), "--subset-size 1,000"),
        (option("skip_rows", 0), "--skip-rows 0"),
        (option("tolerance", 1e-5), "--tolerance 1e-05"),
        (option("header", False), "--no-header"),
        (option("delimiter", ";"), "--delimiter ';'"),
        (option("by", "seed=1"), "--by seed=1"),
        (option("types", {"a b": "text"}), "--types 'a b=text'"),
        (option("missing_values", {"g": []}), "--missing-in g"),
        (option("missing_values", ["-n-", -9]), "--missing-values -9 --missing-values=-n-"),
        (option("bb.shuffle"), "'bbdask shuffle'"),
        (option("prior="), "prior="),
    ],
)
def test_only_what_is_marked_becomes_a_flag(marked, typed):
    assert in_flags(f"draws=3 of subset_size; {marked}.") == f"draws=3 of subset_size; {typed}."


@pytest.mark.parametrize("kind", ["InputError", "FitError", "StorageError", "BBDaskWarning"])
def test_an_error_keeps_its_marks_on_the_way_from_a_worker(kind):
    error = getattr(errors, kind)(errors.Message(MARKED))
    pickled = pickle.loads(pickle.dumps(error))
    for arrived in (pickled, pickle.loads(error_message(error)["exception"].data)):
        assert (str(arrived), in_flags(message_of(arrived))) == (PLAIN, FLAGS)
        assert repr(arrived) == f"{kind}({PLAIN!r})"


@pytest.fixture
def doubtful():
    plain = bb.lossless(bb.Mean(), np.arange(200.0), draws=50, seed=0)
    checks = [Check("agreement", "doubtful", MARKED, ("ξ",))]
    return bb.Posterior(*record_of(plain), Diagnostics(checks))


def test_a_check_keeps_its_marks_and_never_shows_them(doubtful, tmp_path):
    doubtful.save(tmp_path / "saved")
    copies = pickle.loads(pickle.dumps(doubtful)), copy.deepcopy(doubtful)
    for post in (*copies, bb.load(tmp_path / "saved"), doubtful.apply(lambda d: d**3)):
        check = post.diagnostics["agreement"]
        assert check.message.endswith(PLAIN)
        assert in_flags(check.message).endswith(FLAGS)
        shown = [repr(post), post._repr_html_(), repr(post.diagnostics), repr(check)]
        shown.append(post.diagnostics.to_frame().to_csv())
        assert all("subset_size" in text for text in shown)
        assert not any(MARK in text or ascii(MARK)[1:-1] in text for text in shown)
    header = zipfile.ZipFile(tmp_path / "saved").read("posterior.json").decode()
    assert json.loads(header)["checks"][0]["message"] == PLAIN
    assert ascii(MARK)[1:-1] not in header


@pytest.mark.parametrize("form", ["table", "json"])
def test_a_saved_posterior_is_shown_with_flags(doubtful, tmp_path, capfd, form):
    doubtful.save(tmp_path / "saved")
    assert main(["show", str(tmp_path / "saved"), "--format", form]) == 0
    out, err = capfd.readouterr()
    assert FLAGS in out
    assert err == f"bbdask: warning: {FLAGS}\n"


def unmarked_options(code):
    """Options in the text of an error, a warning or a Check, or of a variable that goes in one."""
    tree = ast.parse(code)

    def parts_of_calls(pattern):
        calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
        chosen = [call for call in calls if re.fullmatch(pattern, ast.unparse(call.func))]
        return {part for call in chosen for part in ast.walk(call)}

    said = parts_of_calls(r"\w+Error|warn|Check")
    names = {node.id for node in said if isinstance(node, ast.Name)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) in names:
            said.update(ast.walk(node.value))
    texts = [node.value for node in said - parts_of_calls("option") if type(node) is ast.Constant]
    # A lone word is a key or a name, and no sentence.
    sentences = [text for text in texts if isinstance(text, str) and not text.isidentifier()]
    return sorted(found[0] for text in sentences for found in IN_PYTHON.finditer(text))


def test_messages_mark_the_options_that_they_name():
    found = {
        str(path.relative_to(PACKAGE)): unmarked_options(path.read_text("utf-8"))
        for path in PACKAGE.rglob("*.py")
    }
    assert {path: options for path, options in found.items() if options} == {}


@pytest.mark.parametrize(
    ("code", "found"),
    [
        ("raise InputError(f'by={by!r} is odd')", ["by="]),
        ("CURE = 'Use bb.shuffle.'\nCheck('a', 'note', CURE)", ["bb.shuffle"]),
        ("warn('lower subset_size')", ["subset_size"]),
        ("warn(f'lower {option(\"subset_size=9\")}')", []),
    ],
)
def test_an_unmarked_option_is_found(code, found):
    assert unmarked_options(code) == found
