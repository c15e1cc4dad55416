"""A base station that keeps its precoders from one channel report to the next."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.errors import whole_number
from prgsync.nr.pdsch import Pdsch
from prgsync.simulation.downlink import Downlink
from prgsync.simulation.draws import Purpose, generator
from prgsync.simulation.precoding import Precoding
from prgsync.simulation.response import AgingModel, Response

_RNTIS = 2**16  # An RNTI has 16 bits.


class HeldDownlink(Downlink):
    """Precoders change in the slots n = 0, hold, 2 hold, ..., and suit the channel of slot n - age.

    They follow from the seed, n and the user alone, whichever slots were sent before. A measured scale
    and the correlations are means over the slots from one change to the next.
    """

    def __init__(
        self, pdsch: Pdsch, model: AgingModel, precoding: Precoding, hold: int, age: int, **settings: Any
    ) -> None:
        self._aging, self._hold, self._age = model, hold, age
        self._held: tuple[int, NDArray[Any]] | None = None
        super().__init__(pdsch, model, precoding, **settings)

    def _ensemble(self, rng: np.random.Generator) -> Iterator[tuple[Response, NDArray[Any]]]:
        for now, then in self._aging.aged_ensemble(self._pdsch, range(self._age, self._age + self._hold)):
            yield self._on_allocation(now), self._precoding.choose(rng, self._on_allocation(then))

    def _precoders(self, response: Response, slot_index: int, seq: int, rnti: Any) -> NDArray[Any]:
        changed = slot_index - slot_index % self._hold
        draw = changed * _RNTIS + whole_number("rnti", 0 if rnti is None else rnti, 0, _RNTIS - 1)
        if self._held is None or self._held[0] != draw:
            if self._precoding.adaptive:
                response = self._on_allocation(self._aging.response(self._pdsch, changed - self._age))
            self._held = (
                draw,
                self._precoding.choose(generator(self._seed, Purpose.PRECODERS, draw), response),
            )
        return self._held[1]
