"""The block that cuts the allocations of a stated schedule out of a whole carrier."""

import logging
from collections import Counter, deque
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from prgsync.carriers import CarrierSlot, cut_out
from prgsync.checks import MAX_LAYERS, require_finite
from prgsync.errors import InputError, whole_number
from prgsync.frame import Frame
from prgsync.nr.numerology import MAX_FIRST_RB, MAX_RB, RB_SUBCARRIERS, slots_per_frame
from prgsync.nr.schedule import SFN_PERIOD, Schedule
from prgsync.receiver.allocation.schedule_alignment import Aligner, Placement
from prgsync.runtime.block import Block
from prgsync.runtime.params import REQUIRED, param
from prgsync.storage.config.schedule_files import read_schedule

# Slots differ in length by under 1 %, and the timing follows a drift by less. More is a jump.
_JUMP_SHARE = 0.02
# Fades hide the DM-RS of some grants. More than this share of at least so many is worth a warning.
_UNSEEN_SHARE, _UNSEEN_GRANTS = 0.25, 20
_NAMED_RIVALS = 4

log = logging.getLogger("prgsync")


class PdschSelector(Block):
    """Cut the allocations of a schedule out of each slot.

    Takes frames of kind "carrier" and gives one of kind "slot" for each grant, with the `rnti` and
    `modulation` that the schedule has in its meta. Unless `sfn` is given, slots are held until their
    DM-RS show which radio frame of the schedule they lie in. That is found anew after a jump in time.

    Attributes:
        first_sfn: the SFN of the first slot that was placed in the schedule.
        left_out: counts of "slots without an allocation", "slots outside the schedule", "slots
            fitting no radio frame", "grants outside the carrier" and, last, "grants outside the capture".
    """

    schedule: str | Path | Schedule = param(REQUIRED, "File of allocations, or an srsRAN or OAI gNB's log")
    sfn: int | None = param(
        None, "SFN of the first slot; by default found from the DM-RS", low=0, high=SFN_PERIOD - 1
    )
    layers: int | None = param(None, "Layers, where the file does not give them", low=1, high=MAX_LAYERS)
    bwp_first_rb: int | None = param(
        None, "Common RB from which a log's RBs count; by default the carrier's", low=0, high=MAX_FIRST_RB
    )
    bwp_rb: int | None = param(
        None, "Width of that bandwidth part; by default the carrier's", unit="RB", low=1, high=MAX_RB
    )
    vrb_bundle: int | None = param(
        None, "Bundle size if the log's gNB interleaves", unit="RB", choices=(2, 4)
    )

    @property
    def reads(self) -> tuple[Path, ...]:
        """The files that no block may write."""
        return () if isinstance(self.schedule, Schedule) else (Path(self.schedule).expanduser(),)

    def reset(self) -> None:
        self.first_sfn: int | None = None
        self.left_out: Counter[str] = Counter()
        self._aligner: Aligner | None = None
        self._held: deque[Frame] = deque()
        self._index: int | None = None
        self._sample: int | None = None
        self._step: int | None = None
        self._count = self._unseen = self._met = 0
        self._warned: set[str] = set()

    def work(self, frame: Frame) -> list[Frame]:
        place = CarrierSlot.of(frame)
        require_finite(f"frame {frame.seq}", frame.samples)
        if self._aligner is None:
            self._schedule = self._read(frame, place)
            self._aligner = Aligner(self._schedule, self._stated_frames())
        if place.scs_hz != (scs_hz := self._schedule.grants[0].pdsch.scs_hz):
            raise InputError(f"the carrier has scs_hz {place.scs_hz:g}, but the schedule {scs_hz:g}")
        index, jumped = self._advance(frame, place)
        self._held.append(frame.replace(meta={**frame.meta, "slot_index": index}))
        placed = self._aligner.finish() if jumped else []
        return self._cut(placed + self._aligner.push(frame.samples, place.carrier_first_rb, index))

    def flush(self) -> Iterable[Frame]:
        if self._aligner is None:
            return ()
        frames = self._cut(self._aligner.finish())
        self._check_unseen(1)
        if not self._schedule.period and self._met < len(self._schedule.grants):
            self.left_out["grants outside the capture"] = len(self._schedule.grants) - self._met
        if beyond := self.left_out["slots outside the schedule"]:
            log.warning("%s: %d slots lie before or after the schedule, and are left out", self.name, beyond)
        return frames

    def _read(self, frame: Frame, place: CarrierSlot) -> Schedule:
        if isinstance(self.schedule, Schedule):
            return self.schedule
        first = place.carrier_first_rb if self.bwp_first_rb is None else self.bwp_first_rb
        end = place.carrier_first_rb + frame.samples.shape[1] // RB_SUBCARRIERS
        return read_schedule(
            self.schedule,
            bwp_first_rb=first,
            bwp_rb=self.bwp_rb or end - first,
            vrb_bundle=self.vrb_bundle,
            scs_hz=place.scs_hz,
            n_id=frame.meta.get("n_id"),
            layers=self.layers,
        )

    def _sfn(self, slot_index: int) -> int:
        frames = slot_index // self._schedule.grants[0].pdsch.slots_per_frame
        return (self._schedule.first_sfn + frames) % SFN_PERIOD

    def _stated_frames(self) -> list[int] | None:
        """The schedule's frames with the stated SFN. A long log has several."""
        if self.sfn is None:
            return None
        first, last = (self.sfn - self._sfn(0)) % SFN_PERIOD, self._schedule.grants[-1]
        frames = range(first, last.slot_index // last.pdsch.slots_per_frame + 1, SFN_PERIOD)
        return [first] if self._schedule.period else list(frames)[::-1] or [first - SFN_PERIOD]

    def _advance(self, frame: Frame, place: CarrierSlot) -> tuple[int, bool]:
        """The frame's slot_index, and whether it fails to follow the frame before."""
        slots, before = slots_per_frame(place.scs_hz), self._index
        counted = place.slot if before is None else before + 1 + (place.slot - before - 1) % slots
        self._index = whole_number("slot_index", frame.meta.get("slot_index", counted), 0)
        if self._index % slots != place.slot:
            raise InputError(f"slot_index {self._index} does not go with slot {place.slot}")
        jumped = before is not None and self._index != before + 1
        sample, step = frame.meta.get("first_sample"), None
        if sample is not None and self._sample is not None and not jumped:
            step = sample - self._sample
            jumped = self._step is not None and abs(step - self._step) > _JUMP_SHARE * self._step
        self._sample, self._step = sample, None if jumped else step
        return self._index, jumped

    def _cut(self, placements: list[Placement]) -> list[Frame]:
        frames = []
        for index, rivals, unseen, missing in placements:
            carrier = self._held.popleft()
            if index is None:
                self.left_out["slots fitting no radio frame"] += 1
                self._warn(
                    "fit",
                    f"the DM-RS of slot {carrier.meta['slot_index']} and those after it fit no radio frame "
                    "of the schedule, so slots are left out until one does. Is the schedule from the same "
                    "time? Check n_id, bwp_first_rb and vrb_bundle, or give sfn to take it as it is",
                )
                continue
            if rivals:
                others = ", ".join(str(self._sfn(other)) for other in rivals[:_NAMED_RIVALS])
                self._warn(
                    "rivals",
                    f"taking slot {carrier.meta['slot_index']} to lie in SFN {self._sfn(index)}, but its "
                    f"DM-RS fit SFN {others}{' and more' * (len(rivals) > _NAMED_RIVALS)} as well, with "
                    "other grants; give sfn",
                )
            if missing:
                self._warn(
                    "rough",
                    f"slot {carrier.meta['slot_index']} fits SFN {self._sfn(index)} best, but {missing:.0%} "
                    "of the RBs that this predicts show no DM-RS. Is the schedule from the same time?",
                )
            if self.first_sfn is None:
                self.first_sfn = self._sfn(index)
            self._unseen += unseen
            frames += self._grants(carrier, index)
        self._check_unseen(_UNSEEN_GRANTS)
        return frames

    def _grants(self, carrier: Frame, index: int) -> list[Frame]:
        schedule, frames = self._schedule, []
        slots = schedule.grants[0].pdsch.slots_per_frame
        if not schedule.period and not 0 <= index // slots <= schedule.grants[-1].slot_index // slots:
            self.left_out["slots outside the schedule"] += 1
            return []
        grants = schedule.at(index)
        if not grants:
            self.left_out["slots without an allocation"] += 1
        self._met += len(grants)
        for grant in grants:
            known: dict[str, Any] = {"modulation": grant.modulation, "rnti": grant.rnti}
            try:
                meta = {key: value for key, value in known.items() if value is not None}
                frames.append(cut_out(carrier, grant.pdsch, self._count, **meta))
                self._count += 1
            except InputError as error:
                self.left_out["grants outside the carrier"] += 1
                self._warn("carrier", f"leaving grants out: {error}. Check carrier_rb and bwp_first_rb")
        return frames

    def _check_unseen(self, least: int) -> None:
        if self._count >= least and self._unseen > _UNSEEN_SHARE * self._count:
            self._warn(
                "unseen",
                f"{self._unseen} of {self._count} grants show no DM-RS; check sfn, n_id, bwp_first_rb and "
                "vrb_bundle",
            )

    def _warn(self, cause: str, text: str) -> None:
        if cause not in self._warned:
            self._warned.add(cause)
            log.warning("%s: %s", self.name, text)
