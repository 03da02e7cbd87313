"""Large arrays whose memory is used again."""

import weakref
from collections import deque
from contextlib import suppress
from typing import Any

import numpy as np


class Recycler:
    """Hands out arrays of floats, and takes the memory of each back when its last view is gone.

    The system clears each fresh page that it gives. For the exposure of one source of a survey,
    that takes a quarter as long as computing it. The memory of up to ``most`` arrays is kept.
    """

    def __init__(self, most: int = 4) -> None:
        self._spare: deque[np.ndarray] = deque(maxlen=most)

    def __reduce__(self) -> tuple[Any, ...]:
        return Recycler, (self._spare.maxlen,)  # A copy for a cluster needs no spare memory.

    def _spare_of(self, size: int) -> np.ndarray | None:
        """Spare memory that is large enough. Any that is too small is freed on the way."""
        with suppress(IndexError):  # Another thread may take the last at any moment.
            while (memory := self._spare.pop()).size < size:
                pass
            return memory
        return None

    def empty(self, size: int) -> np.ndarray:
        """As `numpy.empty`."""
        memory = self._spare_of(size)
        if memory is None:
            memory = np.empty(size)
        # A view refers to the array that owns the memory, unless a buffer stands between them.
        array = np.frombuffer(memory.data, count=size)
        weakref.finalize(array, self._spare.append, memory)
        return array
