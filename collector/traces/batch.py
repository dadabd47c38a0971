"""Some rows of a table."""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from idlecast.models.history import Ints


class Batch:
    """The cells lie in one flat list: a list for each row would spend half of the reading in garbage collection."""

    def __init__(self, cells: list[str], lengths: Iterable[int], lines: ArrayLike) -> None:
        self._cells = cells
        self.lengths: Ints = np.fromiter(lengths, np.int64)
        self.lines: Ints = np.asarray(lines, np.int64)
        self._starts = np.cumsum(self.lengths) - self.lengths

    @classmethod
    def of_rows(cls, rows: Sequence[list[str]], lines: ArrayLike) -> Self:
        return cls(list(chain.from_iterable(rows)), map(len, rows), lines)

    def __len__(self) -> int:
        return len(self.lengths)

    def row(self, index: int) -> list[str]:
        return self._cells[self._starts[index] : self._starts[index] + self.lengths[index]]

    def column(self, index: int) -> list[str]:
        """Empty where a row is too short."""
        if len(self) and index < self.lengths.min() == self.lengths.max():
            return self._cells[index :: self.lengths[0]]
        places = np.where(index < self.lengths, self._starts + index, -1)
        return [self._cells[place] if place >= 0 else "" for place in places.tolist()]
