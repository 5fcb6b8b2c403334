"""The paper's Table 2: the time for 1,000 lossless draws of its linear model, by chunk size."""

import datasets
import harness
import matplotlib.pyplot as plt

import bbdask as bb

# Barrientos and Peña (2020), Table 2: seconds for the better of their two batch sizes, in R on
# one core of a Xeon E5-2680 v3.
PUBLISHED = {0.6: 569, 0.7: 1526, 0.8: 3854, 1.0: None}


def main() -> None:
    args = harness.arguments(__doc__)
    rows, draws = (1000, 20) if args.quick else (10_000, 1000)
    functional, frame = datasets.paper("linear", 0, rows)
    results = []
    with harness.one_core():
        bb.lossless(functional, frame, draws=8)
        for gamma, published in PUBLISHED.items():
            table = bb.table(frame, chunk_rows=round(rows**gamma))
            took = harness.seconds(
                lambda t=table: bb.lossless(functional, t, draws=draws).summary(), 2
            )
            results.append({"gamma": gamma, "seconds": took, "published": published})
    figure, axis = plt.subplots(figsize=(5, 3))
    harness.save(args, "table2", results).plot.bar(x="gamma", ax=axis, log=True, rot=0)
    axis.legend(["bbdask, this machine", "published, other hardware"])
    axis.set(xlabel="γ: chunks of n^γ rows", ylabel="seconds")
    harness.save_plot(args, "table2", figure)


if __name__ == "__main__":
    main()
