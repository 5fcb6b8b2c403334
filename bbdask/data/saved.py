"""`load`. It lies above `posterior/`, because a posterior needs the formulas here to predict."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bbdask.posterior import archive
from bbdask.posterior.result import Posterior


def load(path: str | os.PathLike[str]) -> Posterior:
    """Open a file that `Posterior.save` wrote, in this release or an earlier one.

    Examples
    --------
    >>> import bbdask as bb, pandas as pd, tempfile
    >>> post = bb.lossless(bb.Mean("x"), pd.DataFrame({"x": range(101)}), seed=7)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     post.save(f"{folder}/mean.bbdask")
    ...     bb.load(f"{folder}/mean.bbdask").seed
    7
    """
    return Posterior(*archive.read(path), _design_at)


def _design_at(
    state: Mapping[str, Any], terms: Sequence[str], frame: Any
) -> tuple[np.ndarray, np.ndarray]:
    from bbdask.data.formula.new_rows import design_at  # a summary need not wait for Dask

    return design_at(state, terms, frame)
