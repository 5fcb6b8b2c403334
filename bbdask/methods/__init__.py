"""The bootstrap methods: which tasks run, and how their results combine.

Each file here but `plan.py` is a method, and holds the public function of its own name.
"""

from pkgutil import iter_modules

# Found without importing them, so that `bbdask --help` stays quick.
NAMES = tuple(
    file.name for file in iter_modules(__path__) if not file.ispkg and file.name != "plan"
)
