"""The result of a run: its summaries, diagnostics, files and plots."""
