"""The `report` command: saved posteriors side by side."""

from argparse import Namespace
from pathlib import Path

import bbdask as bb
from bbdask.cli import terminal
from bbdask.cli.parser import UsageError
from bbdask.errors import Message, warn
from bbdask.posterior.report.public import MAX_DIGITS


def report(args: Namespace) -> None:
    stems = [Path(path).stem for path in args.saved]
    headings = args.headings or (stems if len(set(stems)) == len(stems) else args.saved)
    if len(headings) != len(args.saved) or len(set(headings)) < len(headings):
        raise UsageError("each file needs a heading of its own; give --headings one for each")
    if args.level is not None and args.spread != "interval":
        raise UsageError("--level is that of the intervals, so it needs --spread interval")
    if not 0 <= (args.digits or 0) <= MAX_DIGITS:
        raise UsageError(f"--digits must be from 0 to {MAX_DIGITS}")
    labels = dict(args.label or ())
    if len(labels) < len(args.label or ()):
        raise UsageError("--label names a term twice; name each once")
    posteriors = dict(zip(headings, map(bb.load, args.saved), strict=True))
    table = bb.report(
        posteriors,
        terms=args.terms,
        labels=labels,
        spread=args.spread or "sd",
        level=args.level,
        digits=args.digits,
    )
    for heading, posterior in posteriors.items():
        for check in posterior.diagnostics.doubtful:
            warn(f"{terminal.printable(heading)}: {Message(check.message).marked}")
    form = args.format or "text"
    terminal.emit(getattr(table, f"to_{form}")() + "\n", utf8=form != "text")
