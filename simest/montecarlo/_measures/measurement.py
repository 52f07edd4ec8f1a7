"""Every measure of every output in every cell that a request asks for."""

from __future__ import annotations

import collections
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from simest._utils.validation import check_names, warn
from simest.exceptions import ReplicationWarning
from simest.montecarlo._design.cells import Cell, Levels, counterparts, select
from simest.montecarlo._design.labels import Label, description
from simest.montecarlo._measures.definitions import COVERAGES, MEASURES, TESTS
from simest.montecarlo._measures.evaluation import corrected_power, evaluate
from simest.montecarlo._measures.figure import Figure, maximum
from simest.montecarlo._measures.groups import Names, chosen_outputs, counterpart, names
from simest.montecarlo._measures.reader import Draws, Reader, check_pvalues
from simest.montecarlo._measures.request import Request
from simest.montecarlo._replications.table import Replications


@dataclass(frozen=True)
class Row:
    """A figure, and its place in the table. `ideal` is its nominal value, if it has one."""

    cell: int
    labels: dict[str, Label]
    output: str
    measure: str
    figure: Figure
    ideal: float | None


@dataclass(frozen=True)
class Measured:
    """The rows of a table, the `cells` that their numbers refer to, and a title for any comparison."""

    cells: list[Cell]
    rows: list[Row]
    reduced: bool
    title: str


def measure(replications: Replications, request: Request, of: Names | None, where: Levels | None) -> Measured:
    """Evaluate a request, and warn once of each kind of problem."""
    rows = list(_Measurement(replications, request, of).rows(select(replications.cells, where, "where")))
    if not rows:
        raise ValueError("Nothing is left to measure: versus or null covers every output and cell.")
    by_problem = collections.defaultdict(list)
    for row in rows:
        if row.figure.problem:
            by_problem[row.figure.problem].append(row)
    for problem, affected in by_problem.items():
        message = f"For {affected[0].output!r} in {replications.cells[affected[0].cell]}, {problem}."
        if len(affected) > 1:
            message += f" This concerns {len(affected)} figures."
        warn(message, ReplicationWarning)
    return Measured(replications.cells, rows, request.reduces_variance, _title(request))


def _title(request: Request) -> str:
    if request.versus is None:
        return ""
    if isinstance(request.versus, str):
        rival = request.versus
    else:
        rival = ", ".join(f"{factor} = {description(level)}" for factor, level in request.versus.items())
    if request.measures == ["relative_precision"]:
        return f"Relative to {rival}"
    return f"Differences from {rival}"


class _Measurement:
    """Knows, for each cell and output, its null cell, its rival, and its peers across the nuisance factors."""

    def __init__(self, replications: Replications, request: Request, of: Names | None) -> None:
        self.replications = replications
        self.request = request
        self.reader = Reader(replications, request)
        cells = replications.cells
        self.outputs = chosen_outputs(replications, of)
        self.nulls = None if request.null is None else counterparts(cells, request.null, "null")

        self.rival_cells = list(range(len(cells)))
        self.rival_outputs = {output: output for output in self.outputs}
        if isinstance(request.versus, str):
            self.rival_outputs = {output: self._rival_of(output, request.versus) for output in self.outputs}
        elif request.versus is not None:
            self.rival_cells = counterparts(cells, request.versus, "versus")

        self.nuisance = [] if request.nuisance is None else names(request.nuisance, "nuisance")
        check_names(
            self.nuisance, [name for name in replications.factors if name not in (request.null or ())], "nuisance"
        )
        alike = collections.defaultdict(list)
        for number, cell in enumerate(cells):
            alike[cell.identity(self.nuisance)].append(number)
        self.peers = [alike[cell.identity(self.nuisance)] for cell in cells]
        self._check_outputs()

    def _rival_of(self, output: str, versus: str) -> str:
        columns = self.replications.columns()
        rival = counterpart(versus, output, columns)
        check_names([rival], columns, "versus")
        return rival

    def _check_outputs(self) -> None:
        involved = list(dict.fromkeys([*self.outputs, *self.rival_outputs.values()]))
        self.reader.check_distinct(involved)
        if self.request.antithetic is not None:
            if len(self.outputs) > 1:
                raise ValueError("antithetic names partners of one output, and of names several.")
            involved += chosen_outputs(self.replications, self.request.antithetic, "antithetic")
        if set(self.request.measures) & set(TESTS) and self.request.tail is None:
            for output in involved:
                check_pvalues(self.replications, output)

    def rows(self, chosen: list[int]) -> Iterator[Row]:
        """Yield the rows of the chosen cells."""
        maximized = set()
        for cell in chosen:
            labels = self.replications.cells[cell].labels
            for output in self.outputs:
                is_own_rival = self.rival_cells[cell] == cell and self.rival_outputs[output] == output
                if self.request.versus is not None and is_own_rival:
                    continue
                for name in self._measures_in(cell):
                    if name != "size" or not self.nuisance:
                        yield Row(cell, labels, output, name, self._figure(name, output, cell), self._ideal(name))
                    elif (self.peers[cell][0], output) not in maximized:
                        maximized.add((self.peers[cell][0], output))
                        figure = maximum([self._figure(name, output, peer) for peer in self.peers[cell]])
                        overall = labels | dict.fromkeys(self.nuisance, "max")
                        yield Row(cell, overall, output, name, figure, self._ideal(name))

    def _measures_in(self, cell: int) -> list[str]:
        """Size belongs to the cells of the null, and power to the others."""
        if self.nulls is None:
            return self.request.measures
        excluded = ("power", "corrected_power") if self.nulls[cell] == cell else ("size",)
        return [name for name in self.request.measures if name not in excluded]

    def _ideal(self, name: str) -> float | None:
        if self.request.versus is not None:
            return 0.0
        if name in TESTS:
            return self.request.level
        if name in COVERAGES and self.request.interval is None:
            return 1 - self.request.level
        return MEASURES[name].ideal

    def _figure(self, name: str, output: str, cell: int) -> Figure:
        definition = MEASURES[name]
        ours = self.reader.draws(definition, output, cell)
        if self.request.versus is None:
            return self._evaluate(name, output, ours)
        rival = self.rival_outputs[output]
        theirs = self.reader.draws(definition, rival, self.rival_cells[cell])
        if ours.stream == theirs.stream:
            paired_ours = self._where_both_succeeded(ours, theirs)
            theirs = self._where_both_succeeded(theirs, ours)
            ours = paired_ours
        return definition.compare(self._evaluate(name, output, ours), self._evaluate(name, rival, theirs))

    def _where_both_succeeded(self, draws: Draws, other: Draws) -> Draws:
        failed_there = np.setdiff1d(self.replications.numbers(other.cell), other.numbers, assume_unique=True)
        return draws.take(~np.isin(draws.numbers, failed_there))

    def _evaluate(self, name: str, output: str, draws: Draws) -> Figure:
        definition = MEASURES[name]
        if name != "corrected_power" or self.nulls is None:
            return evaluate(definition, draws)
        nulls = [self.reader.draws(definition, output, cell) for cell in self.peers[self.nulls[draws.cell]]]
        return corrected_power(draws, nulls, self.request.tail)
