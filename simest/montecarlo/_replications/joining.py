"""Pooling the replications of several runs of one study."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from simest._utils.validation import listing
from simest.montecarlo._design.cells import Cell
from simest.montecarlo._replications.blocks import Block, Event, join_columns
from simest.montecarlo._replications.frames import refuse_copies
from simest.montecarlo._replications.table import Plan, Replications


def joined(runs: Sequence[Replications]) -> Replications:
    """Put each run's replications after those of the runs before it. Runs of one seed may hold different cells."""
    _check_alike(runs)
    cells: dict[frozenset[object], Cell] = {}
    blocks: dict[frozenset[object], list[Block]] = {}
    # Cells share their random numbers only under one seed, so each seed gets its own range of numbers.
    offsets: dict[object, int] = {}
    seen: dict[frozenset[object], tuple[int, ...]] = {}
    seeds = [position if run.plan.seed is None else str(run.plan.seed) for position, run in enumerate(runs)]
    end = 0
    for seed in dict.fromkeys(seeds):
        offsets[seed] = end
        end += max(int(run.frame["rep"].max()) + 1 for run, own in zip(runs, seeds, strict=True) if own == seed)
    for run, seed in sorted(zip(runs, seeds, strict=True), key=lambda pair: offsets[pair[1]]):
        for position, cell in enumerate(run.cells):
            key: frozenset[object] = frozenset(cell.labels.items())
            if repeated := set(seen.get(key, ())) & set(run.plan.seeds_of(position)):
                raise ValueError(
                    f"Two runs have {cell} under the seed {min(repeated)}, so the shorter one is a copy of a part of "
                    "the other. Leave it out, and give each machine its own seed."
                )
            seen[key] = seen.get(key, ()) + run.plan.seeds_of(position)
            cells.setdefault(key, cell)
            blocks.setdefault(key, []).append(_renumbered(run.block(position), offsets[seed]))
    for key, cell in cells.items():
        refuse_copies(cell, join_columns(blocks[key]))
    common = sorted({name for run in runs for name in run.plan.common})
    plan = Plan(list(cells.values()), seed=None, common=common, pooled_seeds=tuple(seen.values()))
    return Replications.of(plan, list(blocks.values()))


def _check_alike(runs: Sequence[Replications]) -> None:
    first = runs[0]
    for run in runs[1:]:
        for what, own, others in (
            ("factors", run.factors, first.factors),
            ("outputs", run.columns(), first.columns()),
        ):
            if set(own) != set(others):
                raise ValueError(
                    f"The runs are not of one study: their {what} are {listing(others)} and {listing(own)}."
                )


def _renumbered(block: Block, offset: int) -> Block:
    def moved(events: list[Event]) -> list[Event]:
        return [Event(event.start + offset, event.stop + offset, event.message) for event in events]

    numbers = np.asarray(block.replication_numbers()) + offset
    return replace(block, numbers=numbers, errors=moved(block.errors), warnings=moved(block.warnings))
