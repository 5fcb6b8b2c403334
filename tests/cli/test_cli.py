"""The command line gives what the library gives, and ends every mistake with one line."""

import csv
import io
import json
import os
import re
import shlex
import signal
import socket
import subprocess
import sys
from dataclasses import fields
from inspect import signature
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import psutil
import pytest
from distributed import default_client

import bbdask as bb
from bbdask.cli import main, parser, workers
from bbdask.cli.wording import in_flags
from bbdask.data.readers.text.options import TextOptions
from bbdask.runtime.engine import Engine

ROOT = Path(__file__).parents[2]
FIT = "fit rows.parquet --linear 'y ~ x' --draws 50 --seed 1"


@pytest.fixture(autouse=True)
def rows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng, n = np.random.default_rng(0), 1200
    x, z, firm = rng.normal(size=n), rng.normal(size=n), rng.integers(100, size=n)
    frame = pd.DataFrame(
        {
            "x": x,
            "z": z,
            "d": z + rng.normal(size=n),
            "y": 3 + 2 * x + rng.normal(size=100)[firm] + rng.normal(size=n),
            "won": rng.integers(2, size=n),
            "w": rng.uniform(1, 2, n),
            "arm": rng.choice(["a", "b"], n),
            "firm": firm,
        }
    )
    frame.loc[:6, "y"] = np.nan
    frame.to_parquet("rows.parquet")
    return frame


@pytest.fixture
def ok(capfd):
    """Run a command that succeeds, and give its output."""

    def run(line):
        status, (out, err) = main(shlex.split(line)), capfd.readouterr()
        assert status == 0, err
        return out

    return run


@pytest.fixture
def fails(capfd):
    """Run a command that is refused, and give its one line."""

    def run(line, expected=1):
        status, (out, err) = main(shlex.split(line)), capfd.readouterr()
        assert (status, out, err.count("\n")) == (expected, "", 1), err
        assert err.startswith("bbdask: error: ")
        return err

    return run


@pytest.fixture
def during_fit(monkeypatch):
    """Have a function called as the fit starts."""

    def install(action):
        real = bb.Linear.fit

        def fit(*given):
            action()
            return real(*given)

        monkeypatch.setattr(bb.Linear, "fit", fit)

    return install


def strict_json(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def assert_same(text, posterior, level=0.95):
    printed, wanted = pd.DataFrame(strict_json(text)["summary"]), posterior.summary(level)
    assert list(printed["term"]) == list(wanted.index.get_level_values("term"))
    np.testing.assert_allclose(printed[wanted.columns].astype(float), wanted, rtol=1e-6)


def process(*words, **options):
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    return subprocess.Popen([sys.executable, *words], env=environment, text=True, **options)


@pytest.mark.parametrize(
    ("flags", "model"),
    [
        ("--mean x y", bb.Mean("x", "y")),
        ("--mean", bb.Mean()),
        ("--variance x", bb.Variance("x")),
        ("--covariance x y", bb.Covariance("x", "y")),
        ("--correlation x y", bb.Correlation("x", "y")),
        ("--ratio y w", bb.Ratio("y", "w")),
        ("--quantile x", bb.Quantile("x", 0.5)),
        ("--quantile x --q 0.9 0.1", bb.Quantile("x", [0.9, 0.1])),
        ("--linear 'y ~ x + arm'", bb.Linear("y ~ x + arm")),
        ("--logistic 'won ~ x'", bb.Logistic("won ~ x")),
        ("--poisson 'won ~ x'", bb.Poisson("won ~ x")),
        ("--iv 'y ~ x + [d ~ z]'", bb.IV("y ~ x + [d ~ z]")),
        ("--mixed 'y ~ x' --groups firm --random '1 + x'", bb.Mixed("y ~ x", "firm", "1 + x")),
        ("--quantile-regression 'y ~ x' --q 0.25", bb.QuantileRegression("y ~ x", 0.25)),
    ],
)
def test_each_model_is_the_librarys(ok, rows, flags, model):
    out = ok(f"fit rows.parquet {flags} --draws 30 --seed 1 --format json")
    assert_same(out, bb.lossless(model, rows, draws=30, seed=1))


@pytest.mark.filterwarnings("ignore::bbdask.errors.BBDaskWarning")
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("lossless", {"cluster": "firm", "weights": "w", "by": "arm"}),
        ("blbb", {"subset_size": 300, "subsets": 2, "center": "average", "rare": "ignore"}),
        ("sdbb", {"gamma": 0.7, "coverage": 0.9}),
        ("asymptotic", {"cov": "model"}),
    ],
)
def test_each_method_gets_its_options(ok, method, options):
    flags = " ".join(f"{parser.flag(name)} {value}" for name, value in options.items())
    out = ok(f"{FIT} --method {method} {flags} --level 0.8 --format json")
    run = getattr(bb, method)
    assert_same(out, run(bb.Linear("y ~ x"), "rows.parquet", draws=50, seed=1, **options), 0.8)


def test_every_option_of_the_library_has_a_flag():
    methods = [getattr(bb, name) for name in parser.METHODS.values()]
    options = {name for method in methods for name in signature(method).parameters}
    only_in_python = {"functional", "data", "prior", "compute"}
    assert options - only_in_python == set(parser.OF_METHODS)
    assert set(signature(bb.plan).parameters) - only_in_python == set(parser.OF_PLAN)
    assert {option.name for option in fields(TextOptions)} == set(parser.OF_TEXT) - {"missing_in"}


def test_json_tells_how_the_result_came_about(ok, rows):
    result = strict_json(ok(f"fit rows.parquet --mean y --seed {2**64 - 1} --format json"))
    assert (result["n"], result["n_dropped"], result["seed"]) == (1193, 7, 2**64 - 1)
    assert (result["method"], result["ok"]) == ("lossless", True)
    assert result["diagnostics"]["failed_fits"]["status"] == "ok"
    assert result["summary"][0]["estimate"] == pytest.approx(rows["y"].mean())
    assert result["summary"][0]["sd"] == pytest.approx(rows["y"].sem(), rel=4 / 2000**0.5)


def test_a_failed_group_is_null_with_a_plain_warning_also_when_shown(rows, capfd):
    rows.loc[10, "arm"] = "lone"
    rows.to_parquet("rows.parquet")
    for line in (f"{FIT} --by arm --save a.bbdask", "show a.bbdask"):
        assert main(shlex.split(f"{line} --format json")) == 0
        out, err = capfd.readouterr()
        result = strict_json(out)
        assert [row["mean"] for row in result["summary"] if row["group"] == "lone"] == [None] * 2
        assert (result["by"], result["ok"]) == ("arm", False)
        assert "lone" in err
        assert all(line.startswith("bbdask: warning: ") for line in err.splitlines())


def test_the_table_has_every_row_and_the_interval_asked_for(ok, rows):
    out = ok("fit rows.parquet --mean x --by firm --seed 1 --level 0.5 --interval hdi")
    assert "50%, highest-density" in out
    printed = [line.split()[-2:] for line in out.splitlines() if re.match(r"\d+ +x ", line)]
    wanted = bb.lossless(bb.Mean("x"), rows, by="firm", seed=1).interval(0.5, "hdi")
    np.testing.assert_allclose(np.array(printed, float), wanted, atol=6e-4)


def test_names_in_the_data_stay_text(ok, rows):
    names = ["=1+1", "@SUM(A1)", "-2+3", "\x1b[2J", 'a,"b"']
    rows.assign(**{"+x": rows["x"], "mean": names * 240}).to_parquet("rows.parquet")
    line = "fit rows.parquet --mean +x --by mean --draws 30"
    printed = list(csv.DictReader(io.StringIO(ok(f"{line} --format csv"))))
    assert {row["group"] for row in printed} == {"'=1+1", "'@SUM(A1)", "'-2+3", *names[3:]}
    assert {(row["term"], row["n"]) for row in printed} == {("'+x", "1200")}
    assert min(float(row["lower"]) for row in printed) < 0
    assert "\x1b" not in ok(line)


def test_several_models_segments_and_a_filter(ok, rows):
    line = "fit rows.parquet --mean x --quantile y --q 0.9 --name slow --mean z --total w"
    flags = "--by arm --by won --where 'z > -1' --strata arm --seed 0 --format json"
    result = strict_json(ok(f"{line} {flags}"))
    models = {"mean": bb.Mean("x"), "slow": bb.Quantile("y", 0.9), "mean 2": bb.Mean("z")}
    want = bb.lossless(models | {"total": bb.Total("w")}, rows, **result["options"]).summary()
    got = pd.DataFrame(result["summary"]).set_index(["group_1", "group_2", "term"])
    assert got.index.tolist() == want.index.tolist()
    np.testing.assert_allclose(got["sd"], want["sd"])


def test_auc_and_marginal_effects(ok, rows):
    line = "fit rows.parquet --auc won x z --logistic 'won ~ x * arm' --marginal-effects x"
    result = strict_json(ok(f"{line} --draws 50 --format json"))
    effects = bb.MarginalEffects(bb.Logistic("won ~ x * arm"), "x")
    want = bb.lossless(
        {"auc": bb.AUC("won", "x", "z"), "logistic effects": effects}, rows, **result["options"]
    )
    got = pd.DataFrame(result["summary"]).set_index("term")
    assert got.index.tolist() == ["auc: x", "auc: z", "logistic effects: x"]
    np.testing.assert_allclose(got["sd"], want.summary()["sd"])


def test_predictions_are_printed_and_the_fit_is_saved(ok, rows):
    rows.head(3).fillna(0).to_csv("new.csv", index=False)
    flags = "--predict new.csv --format json"
    fitted = strict_json(ok(f"{FIT} --save fit.bbdask {flags}"))["summary"]
    assert strict_json(ok(f"show fit.bbdask {flags}"))["summary"] == fitted
    want = bb.load("fit.bbdask").predict("new.csv").summary()
    np.testing.assert_allclose([row["mean"] for row in fitted], want["mean"])


def test_groups_that_are_dates_go_into_json(ok, rows):
    rows.assign(day=pd.to_datetime(["2024-01-31", "2024-02-01"] * 600)).to_parquet("rows.parquet")
    result = strict_json(ok(f"{FIT} --by day --format json"))
    assert result["summary"][0]["group"] == "2024-01-31T00:00:00"


@pytest.mark.parametrize(
    ("form", "wanted"),
    [("table", rb"\u03b2"), ("json", rb"\u03b2"), ("csv", "β".encode())],
)
def test_a_terminal_that_knows_only_ascii(rows, monkeypatch, form, wanted):
    rows.rename(columns={"x": "β"}).to_parquet("rows.parquet")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding="ascii"))
    assert main(["fit", "rows.parquet", "--mean", "β", "--format", form]) == 0
    assert wanted in sys.stdout.buffer.getvalue()


@pytest.mark.parametrize(
    ("line", "status", "says"),
    [
        ("fit rows.parquet", 2, "--linear"),
        ("fit --mean x rows.parquet", 2, "files before the flags"),
        ("fit rows.parquet --liner 'y ~ x'", 2, "did you mean --linear?"),
        (f"{FIT} --name a --mean x --name a", 2, "two models are named 'a'"),
        (f"{FIT} --offset z --offset d", 2, "--offset is given twice"),
        ("fit rows.parquet --mean x --marginal-effects", 2, "is for --linear"),
        ("fit rows.parquet --mean x --predict rows.parquet", 2, "needs one regression"),
        (f"{FIT} --where 'x >'", 1, "no expression"),
        (f"{FIT} --strata arm --method blbb", 1, "cannot keep to --strata"),
        (f"{FIT} --cluster firm --cluster arm", 2, "--cluster is given twice"),
        (f"{FIT} --gamma 0.7", 2, "--gamma does not suit --method auto; it is for blbb"),
        (f"{FIT} --method lossless --budget 1", 2, "--budget does not suit --method lossless"),
        (f"{FIT} --q 0.5", 2, "--q does not suit --linear"),
        (f"{FIT} --level 95", 2, "give 0.95"),
        (f"{FIT} --budget 20s", 2, "'20s' is not a plain number"),
        (f"{FIT} --budget -1", 1, "--budget (in seconds) must be above 0"),
        (f"{FIT} --method blbb --subset-size 1e6", 1, "--subset-size 1,000,000 is more than"),
        (f"{FIT} --missing raise", 1, "--missing drop leaves those rows out"),
        (f"{FIT} --decimal ,", 1, "cannot be used with Parquet"),
        (f"{FIT} --types x", 2, "COLUMN=number"),
        (f"{FIT} --types x=text x=time", 2, "twice"),
        (f"{FIT} --missing-values a --missing-in x b", 2, "--missing-in"),
        (f"{FIT} --threads 0", 2, "at least 1"),
        (f"{FIT} --workers 1e6", 2, "more than"),
        (f"{FIT} --scheduler ''", 2, "empty"),
        (f"{FIT} --scheduler tcp://127.0.0.1:port", 2, "tcp://HOST:8786"),
        (f"{FIT} --scheduler tcp://127.0.0.1:port --threads 2", 2, "its own workers"),
        ("fit rows.parquet --mixed 'y ~ x'", 2, "needs --groups"),
        ("fit rows.parquet --quantile-regression 'y ~ x' --q 0.1 0.9", 2, "one --q"),
        ("fit rows.parquet --mean firms", 1, "did you mean 'firm'?"),
        ("fit rows.parquet --linear 'y ~ x +* ('", 1, "formula"),
        ("fit gone.csv --mean", 1, "gone.csv"),
        ("show rows.parquet", 1, "bbdask fit --save"),
        ("shuffle rows.parquet", 2, "--to"),
    ],
)
def test_a_mistake_is_one_line(fails, line, status, says):
    assert says in fails(line, status)


@pytest.mark.parametrize(
    ("content", "advice", "mean"),
    [
        (b"g;x\na;1,250\nb;2,750\n", "--decimal ,", 2),
        (b"g,x\na,1\nb,k.A.\nc,3\nd,2\n", "--missing-values k.A. NA", 2),
        (b"g,x\na,1\nb,-n-\nc,3\nd,2\n", "--missing-values NA --missing-values=-n-", 2),
        (b"g,x\na,10%\nb,30%\n", "--types x=number", 20),
        (b"g,x\nNA,1\nDE,3\nFR,5\n", "--missing-in g", 3),
        (b"g,x\n01/02/2024,1\n03/04/2024,3\n", "--no-day-first", 2),
        (b"g,x\na,1\nb,3\nTotal,4\n", "--skip-footer 1", 2),
        (b"g|x\n\x8a|1\n\x8a|3\n", "--encoding cp1252", 2),
    ],
)
def test_the_flag_that_an_error_names_settles_the_file(ok, fails, content, advice, mean):
    Path("a.csv").write_bytes(content)
    line = "fit a.csv --mean x --by g --draws 30 --format json"
    assert advice in fails(line)
    summary = strict_json(ok(f"{line} {advice}"))["summary"]
    assert np.mean([row["estimate"] for row in summary]) == pytest.approx(mean)


@pytest.mark.parametrize(
    "message",
    [
        "column 'subset_size' has 'decimal=,' in '/data/seed=1/a.csv'",
        "a term's draws failed for x (gamma=2)",
        "In seed=3: the instruments are weak",
    ],
)
def test_the_users_own_words_are_not_taken_for_options(message):
    assert in_flags(message) == message


def test_a_saved_doubt_names_flags(capfd):
    fit = "fit rows.parquet --linear 'y ~ x' --method asymptotic --cov model --weights w"
    for line in (f"{fit} --save a.bbdask", "show a.bbdask", "show a.bbdask --format json"):
        assert main(shlex.split(line)) == 0
        out, err = capfd.readouterr()
        assert "Use --cov sandwich." in err
        assert "--cov model" in out


def test_a_saved_result_shows_as_it_was_printed(ok):
    printed = ok(f"{FIT} --by won --save a.bbdask --plot a.png")
    assert ok("show a.bbdask") == printed
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    ok("show a.bbdask --plot a.svg --plot-kind density --plot-terms x --plot-groups 1")
    assert "Posterior density" in Path("a.svg").read_text("utf-8")
    assert "Intercept" not in Path("a.svg").read_text("utf-8")
    ok("fit rows.parquet --mean x --seed 2 --save a.bbdask --overwrite")
    assert bb.load("a.bbdask").seed == 2


@pytest.mark.parametrize(
    ("flags", "status", "says"),
    [
        ("--save old.png", 1, "add --overwrite"),
        ("--plot old.png", 1, "add --overwrite"),
        ("--save ./data/../data/rows.parquet --overwrite", 1, "is the input"),
        ("--plot link.png --overwrite", 1, "is the input"),
        ("--save data/new.bbdask", 1, "lies in it"),
        ("--checkpoint data/new", 1, "lies in it"),
        ("--save gone/a.bbdask", 1, "choose a folder that exists"),
        ("--plot old.png/a.png", 1, "choose a folder that exists"),
        ("--save . --overwrite", 1, "is a folder"),
        (f"--save {'a' * 300}", 1, "too long"),
        ("--save a.png --plot a.png", 2, "give each its own"),
        ("--save memory://a", 2, "is a URL"),
        ("--plot a.docx", 2, ".png, .pdf or .svg"),
        ("--plot-kind density", 2, "needs --plot"),
        ("--plot a.png --plot-kind subsets", 2, "--method blbb"),
    ],
)
def test_a_bad_output_is_found_before_the_fit(fails, during_fit, flags, status, says):
    def files():
        return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}

    Path("data").mkdir()
    Path("link.png").symlink_to(Path("rows.parquet").rename("data/rows.parquet"))
    Path("old.png").write_text("mine")
    before = files()
    during_fit(lambda: pytest.fail("the fit started"))
    assert says in fails(f"fit data --linear 'y ~ x' {flags}", status)
    assert files() == before


def test_a_missing_extra_is_found_before_the_fit(fails, during_fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    during_fit(lambda: pytest.fail("the fit started"))
    assert 'pip install ".[plot]"' in fails(f"{FIT} --plot a.png")


def test_a_file_that_appears_meanwhile_is_kept_and_so_is_the_result(during_fit, capfd):
    during_fit(lambda: Path("a.png").write_text("mine"))
    assert main(shlex.split(f"{FIT} --save a.bbdask --plot a.png --format json")) == 1
    assert_same(capfd.readouterr().out, bb.load("a.bbdask"))
    assert Path("a.png").read_text() == "mine"


def test_a_checkpoint_recalls_the_seed(ok):
    line = "fit rows.parquet --mean x --draws 30 --checkpoint work/x --format csv"
    assert ok(line) == ok(line)


def test_shuffle(ok, fails, rows):
    rows[:500].to_csv("a.csv", index=False)
    rows[500:].to_csv("b.csv", index=False)
    line = "shuffle a.csv b.csv --to s.zarr --columns x --cluster firm --subset-size 25"
    seed = int(ok(line).split()[-1])
    again = bb.shuffle(rows, "t.zarr", columns=["x"], cluster="firm", subset_size=25, seed=seed)
    store = bb.table("s.zarr")
    assert (store.columns, store.subset_size) == (["x", "firm"], 25)
    np.testing.assert_array_equal(store["x"], again["x"])
    assert "pass --overwrite" in fails(line)
    assert "1,200 rows in subsets of 25 clusters" in ok(f"{line} --overwrite")
    assert "overlaps the source" in fails("shuffle s.zarr --to s.zarr --overwrite")


def test_plan(ok):
    line = "plan rows.parquet --mean x --subset-size 300"
    plan = strict_json(ok(f"{line} --format json"))["plan"]
    sizes = {row["method"]: row["subset_size"] for row in plan}
    assert sizes == {"lossless": 1200, "blbb": 300, "sdbb": 300, "bucketed": 1200}
    assert re.search(r"blbb .* [kM]iB +100.0% +300 +400 +yes", ok(line))


def test_threads_and_scratch_are_set_for_the_fit_only(ok, during_fit):
    def settings():
        return dask.config.get("num_workers", None), dask.config.get("bbdask.scratch", None)

    before, seen = settings(), set()
    during_fit(lambda: seen.add(settings()))
    ok(f"{FIT} --threads 3 --scratch here")
    assert (seen, settings()) == ({(3, "here")}, before)


def test_local_workers_listen_on_loopback_and_fail_in_one_line(fails, monkeypatch):
    def listening():
        family = [psutil.Process(), *psutil.Process().children(recursive=True)]
        sockets = [each for member in family for each in member.net_connections()]
        return {each.laddr for each in sockets if each.status == psutil.CONN_LISTEN}

    before, seen = listening(), []

    def look(*given, **options):
        seen.append((listening() - before, default_client().nthreads()))
        return real(*given, **options)

    # Not through the model, which would carry `look` to the worker.
    real = Engine.fold
    monkeypatch.setattr(Engine, "fold", look)
    assert "'y'" in fails("fit rows.parquet --logistic 'y ~ x' --workers 1 --threads 2")
    opened, threads = seen[0]
    assert {address.ip for address in opened} == {"127.0.0.1"}
    assert list(threads.values()) == [2]


def test_a_running_scheduler_gives_the_same_result(ok, rows, cluster):
    tasks = cluster.scheduler.n_tasks
    out = ok(f"{FIT} --scheduler {cluster.scheduler_address} --format json")
    assert cluster.scheduler.n_tasks > tasks
    assert_same(out, bb.lossless(bb.Linear("y ~ x"), rows, draws=50, seed=1))


@pytest.mark.parametrize("listens", [False, True])
def test_a_scheduler_that_does_not_answer(fails, monkeypatch, listens):
    monkeypatch.setenv(workers.CONNECT_SETTING, "300ms")
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        if listens:
            ours.listen()
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        assert f"no Dask scheduler answers at '{address}'" in fails(f"{FIT} --scheduler {address}")


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_ends_the_fit_quietly(during_fit, capfd, number, status):
    during_fit(lambda: signal.raise_signal(number))
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    try:
        assert main(shlex.split(f"{FIT} --save a.bbdask")) == status
    finally:
        signal.signal(signal.SIGINT, earlier)
    assert capfd.readouterr() == ("", "")
    assert os.listdir() == ["rows.parquet"]


def test_a_closed_pipe_is_quiet_and_loses_no_file(monkeypatch, capfd):
    reading, writing = os.pipe()
    os.close(reading)
    with process("-m", "bbdask", "--help", stdout=writing) as child:
        assert (child.communicate()[1], child.returncode) == ("", 141)
    with open(writing, "w") as pipe:
        monkeypatch.setattr(sys, "stdout", pipe)
        assert main(shlex.split(f"{FIT} --save a.bbdask")) == 141
    assert capfd.readouterr().err == ""
    assert bb.load("a.bbdask").seed == 1


def test_help_imports_nothing_but_the_standard_library():
    code = """
import sys
before = set(sys.modules)
from bbdask.cli import main
for words in ([], ["fit"], ["shuffle"], ["plan"], ["show"]):
    assert main([*words, "--help"]) == 0
new = {name.partition(".")[0] for name in sys.modules.keys() - before}
print(*new - sys.stdlib_module_names, file=sys.stderr)
"""
    with process("-c", code) as child:
        out, err = child.communicate()
    assert (child.returncode, err) == (0, "bbdask\n")
    assert out.count("usage: bbdask") == 5
    assert out.isascii()


def test_the_manual_runs_and_names_every_flag(ok, flights):
    page = (ROOT / "docs/cli.md").read_text("utf-8")
    flights.sample(4000, random_state=0).to_csv("flights.csv", index=False)
    blocks = "".join(re.findall(r"```sh\n(.*?)```", page, re.S)).replace("\\\n", "")
    lines = re.findall(r"^bbdask (.*)", blocks, re.M)
    assert {line.split()[0] for line in lines} == {"fit", "shuffle", "plan", "show"}
    for line in lines:
        ok(line)
    helps = "".join(ok(f"{command} --help") for command in ("fit", "shuffle", "plan", "show", ""))
    flags = re.compile(r"--[a-z][a-z-]*")
    assert set(flags.findall(page)) == set(flags.findall(helps))
