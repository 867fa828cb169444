"""What becomes of a fit whose groups were shared out among processes."""

import functools
from dataclasses import replace
from typing import cast

import jax
import numpy as np
from jaxtyping import Int, PyTree

from streamvi.data.encoding import Training
from streamvi.data.levels import group_sizes
from streamvi.data.series import Series
from streamvi.data.streams import digests, messages, spool
from streamvi.data.streams.census import united
from streamvi.inference.posterior import FixedPoint
from streamvi.inference.sweeps import LinearModel
from streamvi.linalg.groups import GroupIndex, Labels, plan_groups
from streamvi.linalg.inverse import by_label, in_slots
from streamvi.linalg.top.crossed import CrossedSolver
from streamvi.linalg.top.iterative import IterativeSolver
from streamvi.linalg.top.solver import TopSolver
from streamvi.results import posterior
from streamvi.results.record import Record
from streamvi.runtime import Array, by_spans, disk, processes
from streamvi.runtime.devices import Devices


@processes.sharing(True)
def own_share(record: Record) -> Record:
    """The fit of this process's groups, which from now on needs no other process."""
    own = group_sizes(record.levels)
    sizes = map(int, processes.total_nested(own.values(), record.groups.depth))
    record = replace(record, whole_sizes=dict(zip(own, sizes, strict=True)))
    if record.model.probes:
        # Nothing small can stand for the others' rows, so the effects are found while they help.
        posterior.usual_mixture(record).keep()
        posterior.predictor(record)
        if not record.draws:
            posterior.in_data_units(record)
        return record
    model, draws = record.model.alone(cast(FixedPoint, record.solution).root), record.draws
    if draws:
        about = replace(draws.about, model=draws.about.model.alone(draws.about.root))
        draws = replace(draws, about=about)
    return replace(record, model=model, draws=draws)


def gathered(record: Record, device: Devices) -> Record:
    """The fit of all the groups, from every process's reduced rows, and any rows that it keeps."""
    encoding, draws, training = record.encoding, record.draws, None
    nested = list(map(united, encoding.labels[: record.groups.depth]))
    labels = [*(every for _, every in nested), *encoding.labels[len(nested) :]]
    codes = [own[index] for (own, _), index in zip(nested, digests.leaves(encoding), strict=True)]
    groups, parents = _all_groups(record, codes, device)
    encoding = replace(encoding, labels=labels, parents=parents)

    def of_leaves(values: Array) -> np.ndarray:
        """From a value for each of this process's innermost groups, those of them all."""
        leaves, every = _end_to_end((codes[-1], np.moveaxis(np.asarray(values), 0, -1)))
        return np.moveaxis(every, -1, 0)[leaves.argsort()]

    def whole(model: LinearModel) -> LinearModel:
        grouped, shared = by_label(model.rows, record.groups)
        grouped = in_slots(of_leaves(grouped) if codes else np.asarray(grouped), groups)
        rows = replace(model.rows, grouped=grouped, shared=_end_to_end(shared.T).T)
        solver = _whole_solver(model.solver, record, groups)
        return replace(model, rows=rows, tree=groups.layout.tree, solver=solver)

    model = whole(record.model)
    if draws:
        about = draws.about
        refined = model if record.family.conjugate else whole(about.model)
        third = None if about.third is None else of_leaves(about.third)
        draws = replace(draws, about=replace(about, model=refined, third=third))
    if own := record.training:
        matrix, likelihood = _all_rows(record, (own.matrix, own.likelihood))
        training = Training(matrix, likelihood and likelihood.offset, None, None, likelihood)
        if own.series:
            places, names = united(encoding.series)
            series = _all_rows(record, (by_spans(places.take, own.series.codes), own.series.time))
            training = replace(training, series=Series(*series))
            encoding = replace(encoding, series=names)
    levels = zip(record.levels, labels, groups.sizes, strict=True)
    warnings = (text for own in messages.gather(True, lambda: record.warnings) for text in own)
    return replace(
        record,
        encoding=encoding,
        groups=groups,
        training=training,
        levels=[replace(level, labels=labels, size=size) for level, labels, size in levels],
        model=model,
        draws=draws,
        warnings=tuple(dict.fromkeys(warnings)),
    )


def _all_groups(
    record: Record, codes: list[Int[np.ndarray, " leaves"]], device: Devices
) -> tuple[GroupIndex, Labels]:
    """The index and the parents of all the groups, from the `codes` of this process's among them.

    If the fit keeps no rows, one stands in for each innermost group.
    """
    own, shapes, dense = record.groups, record.model.solver.shapes, not record.model.probes
    repeats = np.ones(len(codes[0]) if codes else 1, int)
    crossed: list[Array] = [0 * repeats] * len(shapes)
    if record.training:
        crossed = [cells.members[0] for cells in own.cells.rows.cells] if own.cells else []
        slots = disk.joined(own.layout.slots_in(disk.slices(own.n_rows)), own.n_rows)
        starts = np.flatnonzero(np.append(True, slots[1:] != slots[:-1]))
        leaves, repeats = own.nested_codes(slots[starts])[-1:], np.diff(starts, append=own.n_rows)
        codes = [code[leaves[0]] for code in codes]
    (nested, repeats), crossed = _end_to_end((codes, repeats)), _all_rows(record, crossed)
    device = None if disk.holds(crossed) else device
    groups, _, parents = plan_groups(
        nested, crossed, device, int(repeats.sum()), shapes, dense, repeats if nested else None
    )
    return groups, parents


def _whole_solver(solver: TopSolver, record: Record, groups: GroupIndex) -> TopSolver:
    """The same solver, with the cells of all the `groups`. Their rows carry their values across."""
    if not (isinstance(solver, CrossedSolver) and (old := record.groups.cells) and groups.cells):
        return solver
    new, grouped = groups.cells, []
    for k, values in enumerate(solver.grouped):
        if record.training:
            rows, cells = old.rows.cells[k], old.levels[-1].cells[k]
            counts = rows.sum_into(cells, np.broadcast_to(1.0, (1, 1, *rows.members.shape)))
            shares = by_spans(np.divide, rows.inherit(values), rows.inherit(counts))
        else:
            shares = values[..., : record.groups.sizes[record.groups.depth - 1]]
        shares = _all_rows(record, shares)
        grouped.append(new.rows.cells[k].sum_into(new.levels[-1].cells[k], shares))
    solver = replace(solver, tables=new.levels, grouped=tuple(grouped))
    if isinstance(solver, IterativeSolver):
        return replace(solver, rows=new.rows, W=_all_rows(record, solver.W), shared=False)
    return solver


def _all_rows(record: Record, rows: PyTree) -> PyTree:
    """As `_end_to_end`, for arrays of the fit's rows. If it keeps many, they go on disk."""
    return _end_to_end(rows, bool(record.training) and record.counts.n_rows > spool.IN_MEMORY)


def _end_to_end(own: PyTree, on_disk: bool = False) -> PyTree:
    """Every process's arrays, joined along their last axes. They cross a span at a time."""

    def joined(array: Array) -> np.ndarray:
        lengths = messages.gather(True, lambda: array.shape[-1])
        empty = disk.empty if on_disk else np.empty
        whole = messages.agreed(True, lambda: empty((*array.shape[:-1], sum(lengths)), array.dtype))
        for span in disk.slices(max(lengths)):
            parts = messages.gather(True, functools.partial(disk.within, span, array))
            for start, part in zip(span.start + np.cumsum([0, *lengths]), parts, strict=False):
                whole[..., start : start + part.shape[-1]] = part
        return whole

    return jax.tree.map(lambda array: joined(np.asarray(array)), own)
