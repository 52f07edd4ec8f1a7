"""Measure the runner: its cost per replication, the speed-up of two workers, and its memory."""

import time
import tracemalloc

import numpy as np
from _report import options, report

from simest import montecarlo as mc


def trivial(rng):
    return {"x": rng.random(), "y": 1.0}


def busy(rng, steps):
    total = 0
    for step in range(steps):
        total += step
    return {"x": rng.random()}


def seconds(function, repeats=3):
    """Return the fastest of a few runs, which is the least disturbed by other work."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        function()
        times.append(time.perf_counter() - began)
    return min(times)


def overhead(reps=50_000):
    rng = np.random.default_rng(0)
    loop = seconds(lambda: [trivial(rng) for _ in range(reps)], 5)
    seeded = seconds(lambda: [trivial(np.random.default_rng([1, rep])) for rep in range(reps)], 5)
    study = seconds(lambda: mc.Study(trivial).run(reps, seed=1, progress=False), 5)
    yield "Time added to a replication, over a bare loop", f"{1e6 * (study - loop) / reps:.1f} µs"
    yield "Time over that of a loop that seeds each replication", f"{study / seeded:.2f}"


def speed_up(reps=600):
    steps = round(1e6 * 0.01 / seconds(lambda: busy(np.random.default_rng(0), 10**6), 5))
    study = mc.Study(busy, {"steps": [steps]})
    one = seconds(lambda: study.run(reps, seed=1, progress=False), 2)
    cold, warm = (seconds(lambda: study.run(reps, seed=1, n_jobs=2, progress=False), n) for n in (1, 2))
    yield f"Speed-up of two workers on {reps} replications of 10 ms", f"{one / warm:.2f}"
    yield "The same in the first call, which starts the workers", f"{one / cold:.2f}"


def memory(reps):
    tracemalloc.start()
    results = mc.Study(trivial).run(reps, seed=1, progress=False)
    kept, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    size = results.draws.memory_usage().sum()
    yield f"Size of the draws of {reps:,} replications", f"{size / 2**20:.1f} MiB"
    yield "Memory held after the run, over that size", f"{kept / size:.2f}"
    yield "Peak memory during the run, over that size", f"{peak / size:.2f}"


def main():
    args = options(__doc__, reps=1_000_000)
    figures = [*overhead(), *speed_up(), *memory(args.reps)]
    report("runner_speed", [{"Measure": name, "Result": value} for name, value in figures], args.write)


if __name__ == "__main__":
    main()
