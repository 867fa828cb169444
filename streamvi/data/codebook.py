"""What evaluating a formula learned from the rows of a fit."""

from dataclasses import field
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from streamvi.data import values
from streamvi.data.syntax import Node
from streamvi.data.text.readings import Reading
from streamvi.errors import InputError
from streamvi.frozen import Frozen


class Codebook(Frozen):
    labels: dict[str, pd.Index] = field(default_factory=dict)
    """The levels of each column that was used as a factor."""
    factors: dict[str, pd.Index] = field(default_factory=dict)
    """For each other expression that was a factor, or was made one, its levels."""
    transforms: dict[str, np.ndarray] = field(default_factory=dict)
    """The parameters of each call of a function such as `scale`."""
    readings: dict[str, Reading] = field(default_factory=dict)
    """What each column held, unless that was plain numbers or truth values."""

    def spelt(self) -> set[str]:
        """The columns of which a file must keep the text, however plain its numbers look."""
        grouped = (name for name, reading in self.readings.items() if reading.has_thousands)
        return values.text_columns(self.labels) | set(grouped)


class Lesson(NamedTuple):
    """An entry of a codebook."""

    kind: Literal["levels", "transform"]
    node: Node


class UnlearnedError(InputError):
    """A codebook lacks some entries. For a stream, they are the next to be learned."""

    def __init__(self, message: str, *lessons: Lesson):
        super().__init__(message)
        self.lessons = lessons
