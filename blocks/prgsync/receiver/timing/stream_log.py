"""What a receiver tells its user about a stream. It shows the receiver's positions as the input's."""

import logging
import math
from collections import Counter

from prgsync.receiver.timing.sample_buffer import SampleBuffer
from prgsync.receiver.timing.symbol_phases import FrequencyCheck

log = logging.getLogger("prgsync")


class StreamLog:
    """Logs the 1st, 10th, 100th, ... warning of each kind. Of events that cost slots it logs the first ten.

    Attributes:
        settings: those that keep a DM-RS from being found when they are wrong.
    """

    def __init__(self, buffer: SampleBuffer, stated: bool) -> None:
        self._input, self._times = buffer.to_input, Counter[str]()
        names = "pdsch (n_id, n_scid, DM-RS, allocation)" if stated else "n_id, scs_hz"
        self.settings = f"{names}, sample_rate_hz and carrier_rb"

    def _warn(self, message: str, *values: object, event: bool = True) -> None:
        self._times[message] += 1
        times = self._times[message]
        if math.log10(times).is_integer() or (event and times < 10):
            log.warning("OFDM: " + message + (f" ({times} times so far)" if times > 1 else ""), *values)

    def _samples(self, late: int) -> int:
        return self._input(late) - self._input(0)

    def _where(self, place: int, at: str = "at") -> str:
        sample = self._input(place)
        return f"{at} {sample}" if sample >= 0 else f"{-sample} samples before the stream"

    def found(self, slot: int, place: int) -> None:
        """The first timing is known."""
        log.info("OFDM: found slot %d %s", slot, self._where(place, "at sample"))

    def searching(self, first: int) -> None:
        """It is still not."""
        message = "no DM-RS in the 10 ms from sample %d, still searching: check %s"
        self._warn(message, self._input(first), self.settings, event=False)

    def absent(self, slots: int, end: int) -> None:
        """The DM-RS has not shown since the stated start."""
        message = "no DM-RS in the %d slots before sample %d: check start_sample, the slot number, %s"
        self._warn(message, slots, self._input(end), self.settings, event=False)

    def declared(self, end: int, position: int) -> None:
        """The input says that it goes on at `position`, and not at `end`. Both count its own samples."""
        if position > end:
            self._warn("samples %d to %d are missing; the slots at this gap are dropped", end, position - 1)
        else:
            self._warn(
                "the timing jumped back from sample %d to %d; the slot there is dropped", end, position
            )

    def jump(self, late: int, near: int, slot: int, place: int) -> None:
        """Slots begin `late` samples later than they did."""
        self._warn(
            "the slot timing jumped near sample %d, as if %d samples were %s; the slot there is dropped, and "
            "slot %d starts %s",
            max(0, self._input(near)),
            abs(self._samples(late)),
            "lost" if late < 0 else "repeated",
            slot,
            self._where(place),
        )

    def wrong_start(self, late: int, slot: int, place: int) -> None:
        """They begin that much later than stated."""
        self._warn(
            "the DM-RS arrives %+d samples from where start_sample and the slot number put it, so the timing "
            "jumped to it: slot %d starts %s",
            self._samples(late),
            slot,
            self._where(place),
        )

    def far_offset(self, cfo_hz: float, scs_hz: float) -> None:
        """An offset of more than half a subcarrier is removed."""
        self._warn(
            "a carrier offset of %+.0f Hz, or %+.1f subcarriers, is removed: check the radio's tuning, "
            "cfo_hz and carrier_rb",
            cfo_hz,
            cfo_hz / scs_hz,
        )

    def wrong_frequency(self, stated_hz: float, check: FrequencyCheck) -> None:
        """The stated carrier frequency does not fit."""
        fault = "the symbols' phases do not fit carrier_hz=%.9g, "
        if check.frequency_hz is not None:
            message = "and are corrected as for %.3f MHz plus any multiple of %g MHz: check carrier_hz"
            self._warn(fault + message, stated_hz, check.frequency_hz / 1e6, check.period_hz / 1e6)
        elif not self._times[message := fault + "so the slots are wrong: check carrier_hz%s"]:
            likely = " or ".join(f"{hz / 1e6:.3f}" for hz in check.likely_hz)
            hint = f"; they fit {likely} MHz plus any multiple of {check.period_hz / 1e6:g} MHz"
            self._warn(message, stated_hz, hint if likely else "")

    def ended(self, left: int, received: int) -> None:
        """The stream ended with `left` of its samples after the last slot, or before the first slot."""
        if left > 0:
            self._warn("the last %d samples are less than a slot and were not demodulated", left)
        else:
            self._warn("the stream ended at sample %d, before the first slot", received)
