"""Opening a saved posterior. `archive` knows the format."""

import os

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
    return Posterior(*archive.read(path))
