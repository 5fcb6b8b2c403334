"""What bbdask uses of other libraries that they do not promise to keep.

Each such library has an upper bound in pyproject.toml. Run these tests before raising it.
"""

import io
from contextlib import contextmanager

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr


@contextmanager
def relied_on(thing, file):
    try:
        yield
    except Exception as error:
        pytest.fail(f"{thing} has changed, and bbdask/{file} relies on it: {error!r}")


@pytest.fixture
def frame():
    return dd.from_pandas(pd.DataFrame({"x": range(6), "g": list("ababab")}), npartitions=3)


def test_pandas_stata_reader():
    file, used_in = io.BytesIO(), "data/readers/text/stata.py"
    rows = pd.DataFrame({"x": [0.5, 1.5], "g": np.int8([0, 1])})
    rows.to_stata(file, write_index=False, value_labels={"g": {0: "no", 1: "yes"}})
    file.seek(0)
    with pd.read_stata(file, iterator=True, convert_categoricals=False) as reader:
        reader.variable_labels()
        with relied_on("pandas' StataReader._nobs", used_in):
            assert reader._nobs == 2
        with relied_on("pandas' StataReader._dtyplist", used_in):
            assert list(reader._dtyplist) == list(rows.dtypes)
        with relied_on("pandas' StataReader._lbllist", used_in):
            assert list(reader._lbllist) == ["", "g"]
        with relied_on("pandas' StataReader._setup_dtype", used_in):
            assert reader._setup_dtype().itemsize == 9


def test_dask_task_spec():
    with relied_on("dask._task_spec.convert_legacy_graph", "data/readers/lazy.py"):
        from dask._task_spec import convert_legacy_graph

        tasks = convert_legacy_graph({"a": -1, "b": (abs, "a"), "c": 0})
        assert tasks["b"]({"a": tasks["a"]()}) == 1
    with relied_on("dask._task_spec.cull", "data/readers/lazy.py"):
        from dask._task_spec import cull

        assert set(cull(tasks, ["b"])) == {"a", "b"}


def test_dask_expressions(frame):
    with relied_on("Dask's Expr.simplify, lower_completely or fuse", "data/readers/lazy.py"):
        plan = frame[["x"]].expr.simplify().lower_completely().simplify().fuse()
        keys = plan.__dask_keys__()
        assert len(keys) == 3
        assert set(keys) <= set(plan.__dask_graph__())


def test_dask_unknown_categories(frame):
    with relied_on("Dask's label for unknown categories", "data/readers/lazy.py"):
        assert list(frame.g.astype("category").dtype.categories) == ["__UNKNOWN_CATEGORIES__"]


@pytest.mark.usefixtures("client")
def test_dask_names_of_shuffle_tasks(frame):
    from bbdask.data.readers.held import shuffles_in

    shuffled = {
        "zpartd": frame.shuffle("x", shuffle_method="disk"),
        "shuffle-transfer": frame.shuffle("x", shuffle_method="p2p"),
        "hash-join-transfer": frame.merge(frame, on="x", shuffle_method="p2p", broadcast=False),
    }
    for name, each in shuffled.items():
        with relied_on(f"the name of Dask's {name!r} tasks", "data/readers/held.py"):
            assert any(found.startswith(name) for found in shuffles_in(each.optimize().dask))


def test_dask_scheduler_is_a_method_of_the_client(client):
    with relied_on("dask.base.get_scheduler", "runtime/engine.py"):
        from dask.base import get_scheduler

        assert get_scheduler().__self__ is client


def test_distributed_helpers():
    with relied_on("distributed.system.MEMORY_LIMIT", "runtime/engine.py"):
        from distributed.system import MEMORY_LIMIT

        assert MEMORY_LIMIT > 0
    with relied_on("distributed.utils.silence_logging_cmgr", "cli/workers.py"):
        from distributed.utils import silence_logging_cmgr

        with silence_logging_cmgr(50):
            pass


def test_xarray_in_memory(tmp_path):
    rows = xr.Dataset({"x": ("row", np.arange(3.0))})
    rows.to_netcdf(tmp_path / "rows.nc", engine="scipy")
    with (
        xr.open_dataset(tmp_path / "rows.nc", engine="scipy") as opened,
        relied_on("xarray's Variable._in_memory", "data/readers/xarrays.py"),
    ):
        assert rows.variables["x"]._in_memory
        assert not opened.variables["x"]._in_memory
        assert not xr.Variable("row", da.zeros(3))._in_memory


@pytest.mark.parametrize(
    ("name", "more"),
    [
        ("basis_spline", set()),
        ("natural_cubic_spline", {"constraints"}),
        ("cyclic_cubic_spline", {"constraints"}),
    ],
)
def test_formulaic_spline_state(name, more):
    with relied_on(f"the _state of formulaic's {name}", "data/formula/transforms.py"):
        from formulaic import transforms

        spline, x, learnt = getattr(transforms, name), np.arange(20.0) ** 2, {}
        whole = spline(x, df=5, _state=learnt)
        state = {key: learnt[key] for key in {"lower_bound", "upper_bound", "knots"} | more}
        part = spline(x[:7], _state=state)
        np.testing.assert_allclose(list(part.values()), [c[:7] for c in whole.values()])


def test_formulaic_structure():
    with relied_on("formulaic's ModelSpec.structure or _ordering", "data/formula/parsing.py"):
        from formulaic import Formula, ModelSpec, SimpleFormula

        one, g = Formula("1 + g")
        spec = ModelSpec(formula=SimpleFormula([one, g], _ordering="none"))
        rows = pd.DataFrame({"g": pd.Categorical(["a", "b"])})
        [scoped] = spec.get_model_matrix(rows).model_spec.structure[1].scoped_terms
        assert [(f.factor.expr, f.reduced) for f in scoped.factors] == [("g", True)]
        assert scoped.scale == 1


def test_numba_processor_features():
    with relied_on("Numba's cpu_target and Codegen.magic_tuple", "weights/dots.py"):
        from numba.core.registry import cpu_target

        features = cpu_target.target_context.codegen().magic_tuple()[2]
        assert all(feature[0] in "+-" for feature in features.split(",") if feature)


def test_numba_code_generation():
    with relied_on("numba.core.cgutils", "weights/dots.py"):
        from numba.core import cgutils

        assert callable(cgutils.alloca_once_value)
        assert callable(cgutils.for_range_slice)
