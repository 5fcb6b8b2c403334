"""How closely runs keep to a time budget, and how well `bb.plan` forecasts their times."""

import time
from collections.abc import Iterator
from contextlib import nullcontext
from inspect import signature

import datasets
import harness
import matplotlib.pyplot as plt

import bbdask as bb

FORMULA = datasets.formula(10)
MODELS = {"Linear": bb.Linear(FORMULA), "Logistic": bb.Logistic(FORMULA.replace("y", "hit"))}


def budgets(path: str, quick: bool) -> Iterator[dict]:
    for scheduler in ("threads",) if quick else ("threads", "cluster"):
        with harness.local_cluster(2) if scheduler == "cluster" else nullcontext() as client:
            for model, functional in MODELS.items():
                # Enough draws in each subset that BLBB does not finish the table early.
                for method, options in ((bb.blbb, {"draws": 4000}), (bb.sdbb, {})):
                    method(functional, path, budget=0.01 if quick else 1, **options)
                    for budget in (0.2,) if quick else (1, 5, 20) if model == "Linear" else (1, 5):
                        began = time.perf_counter()
                        post = method(functional, path, budget=budget, seed=0, **options)
                        took, idle_from = time.perf_counter() - began, time.process_time()
                        running = sum(map(len, client.processing().values())) if client else 0
                        time.sleep(0.1)
                        yield {
                            "scheduler": scheduler,
                            "model": model,
                            "method": post.method,
                            "budget": budget,
                            "seconds": took,
                            "within": abs(took - budget) <= max(0.3, budget / 10),
                            "tasks_left": running,
                            "cpu_in_next_0.1s": time.process_time() - idle_from,
                            "coverage": post.sample_coverage,
                        }


def forecasts(path: str, quick: bool) -> Iterator[dict]:
    small = datasets.linear(5000 if quick else 10**6, 10)
    cases = {
        "Linear, store": (MODELS["Linear"], path, {"gamma": 0.7}),
        "Linear, store, budget=3": (MODELS["Linear"], path, {"budget": 3}),
        "Logistic, store": (MODELS["Logistic"], path, {"gamma": 0.6, "draws": 200}),
        "Mean, store": (bb.Mean("y"), path, {}),
        "Linear, in memory, not shuffled": (MODELS["Linear"], small, {}),
    }
    measured: dict[tuple, float] = {}
    for case, (functional, data, options) in list(cases.items())[-1 if quick else 0 :]:
        bb.plan(functional, data, **options)
        plan = bb.plan(functional, data, **options)
        for method, row in plan.iterrows():
            taken = signature(getattr(bb, method)).parameters
            own = {name: value for name, value in options.items() if name in taken}
            key = (method, id(functional), id(data), *own.items())
            if key not in measured:
                began = time.perf_counter()
                post = getattr(bb, method)(functional, data, seed=0, **own)
                measured[key] = time.perf_counter() - began
            yield {
                "case": case,
                "method": method,
                "planned": row["seconds"],
                "seconds": measured[key],
                "ratio": row["seconds"] / measured[key],
                "planned_coverage": row["coverage"],
                "coverage": post.sample_coverage,
            }


def main() -> None:
    args = harness.arguments(__doc__, "budgets", "plan")
    with datasets.store(20_000 if args.quick else 10**7, 10, extras=True) as path:
        for part, measure, x in (("budgets", budgets, "budget"), ("plan", forecasts, "planned")):
            if part in args.only:
                frame = harness.save(args, part, list(measure(path, args.quick)))
                figure, axis = plt.subplots(figsize=(4, 4))
                for method, points in frame.groupby("method"):
                    axis.loglog(points[x], points["seconds"], "o", label=method, fillstyle="none")
                axis.axline((1, 1), (10, 10), color="0.6", linewidth=0.8)
                axis.set(xlabel=f"{x}, seconds", ylabel="measured, seconds")
                axis.legend()
                harness.save_plot(args, part, figure)


if __name__ == "__main__":
    main()
