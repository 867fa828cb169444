"""What becomes of a fit whose groups were shared out among processes."""

from dataclasses import replace
from typing import cast

import numpy as np

from streamvi.data.cases import Cases
from streamvi.data.columns import Outline
from streamvi.data.levels import Arrangement, group_sizes
from streamvi.data.model import reduced
from streamvi.data.streams import digests, messages
from streamvi.data.streams.digests import Reduced
from streamvi.data.table import Table, concat
from streamvi.inference.posterior import FixedPoint
from streamvi.inference.sweeps import LinearModel
from streamvi.linalg.inverse import by_label
from streamvi.results.record import Record
from streamvi.runtime import processes
from streamvi.runtime.devices import Devices


@processes.sharing(True)
def own_share(record: Record) -> Record:
    """The fit of this process's groups, which from now on needs no other process."""
    sizes = {name: int(processes.total(size)) for name, size in group_sizes(record.levels).items()}
    model, draws = record.model.alone(cast(FixedPoint, record.solution).root), record.draws
    if draws:
        about = replace(draws.about, model=draws.about.model.alone(draws.about.root))
        draws = replace(draws, about=about)
    return replace(record, model=model, draws=draws, whole_sizes=sizes)


def gathered(record: Record, outline: Outline, device: Devices) -> Record:
    """The fit of all the groups, from every process's reduced rows."""
    encoding, draws = record.encoding, record.draws
    own = Table(digests.fitted_labels(encoding, digests.leaves(encoding)))

    def of_all(model: LinearModel) -> list[Reduced]:
        return [
            Reduced(*a) for a in messages.gather(True, lambda: by_label(model.rows, record.groups))
        ]

    parts, labels = of_all(record.model), concat(messages.gather(True, lambda: own))
    repeats, kept = np.concatenate([part.sizes for part in parts]), encoding.arrangement
    arranged = Arrangement.of(outline.widths, Cases(labels), kept)
    nesting = arranged.planned(device, record.counts.n_rows, repeats)
    groups = nesting.groups

    def whole(model: LinearModel, parts: list[Reduced]) -> LinearModel:
        matrix = digests.stacked(parts, groups.layout.padded_rows(groups.n_rows))
        rows = replace(reduced(matrix, groups, outline.n_random), column_map=model.rows.column_map)
        return replace(model, rows=replace(rows, pooled=model.rows.pooled), tree=groups.layout.tree)

    model = whole(record.model, parts)
    if draws:
        about, third = draws.about, draws.about.third
        if third is not None:
            third = np.concatenate(messages.gather(True, lambda: about.third))
            third = third[groups.codes()[-1][np.cumsum(repeats) - 1].argsort()]
        refined = model if record.family.conjugate else whole(about.model, of_all(about.model))
        draws = replace(draws, about=replace(about, model=refined, third=third))
    levels = zip(record.levels, nesting.labels, groups.sizes, strict=True)
    warnings = (
        message for own in messages.gather(True, lambda: record.warnings) for message in own
    )
    return replace(
        record,
        encoding=replace(encoding, labels=nesting.labels, parents=nesting.parents),
        groups=groups,
        levels=[replace(level, labels=labels, size=size) for level, labels, size in levels],
        model=model,
        draws=draws,
        warnings=tuple(dict.fromkeys(warnings)),
    )
