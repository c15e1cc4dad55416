"""Simulated channels: precoding PRG by PRG, then noise."""

from typing import Any, cast

import numpy as np

from prgsync.checks import MAX_LAYERS, require_finite
from prgsync.errors import InputError, whole_number
from prgsync.frame import Frame
from prgsync.nr.dmrs import allocated_cells
from prgsync.nr.numerology import MAX_COMMON_RB, SYMBOLS
from prgsync.nr.pdsch import Pdsch
from prgsync.runtime.block import Block
from prgsync.runtime.params import param
from prgsync.simulation.downlink import Downlink
from prgsync.simulation.draws import Purpose, gaussian, generator
from prgsync.simulation.fading import TdlFading, antenna_correlation
from prgsync.simulation.field import rotate_prgs
from prgsync.simulation.held_precoders import HeldDownlink
from prgsync.simulation.precoding import SCHEMES, Precoding
from prgsync.simulation.profiles import PROFILES
from prgsync.simulation.response import AgingModel, ChannelModel, GivenResponses, checked_responses

MAX_ANTENNAS = 64
MAX_HOLD_SLOTS = 10**9  # days of slots, for precoders that never change
MAX_RESPONSE_ENTRIES = 2**26  # of one slot before precoding: 512 MiB, when the fading is fast


def _snr_db() -> Any:
    return param(10.0, "SNR, 1 / noise variance; inf for no noise", unit="dB", low=-100, live=True)


class SlotChannel(Block):
    """The precoding, offsets and noise that NR channel blocks share. Subclasses write `fading`."""

    profile: str = param("TDL-C", "Delay profile", choices=tuple(PROFILES))
    delay_spread_s: float = param(300e-9, "RMS delay spread", unit="s", low=0, high=1e-4)
    doppler_hz: float = param(100.0, "Largest Doppler shift", unit="Hz", low=0, high=1e5)
    snr_db: float = _snr_db()
    seed: int = param(0, "Seed of the fading, precoders and noise", low=0)
    rx: int | None = param(None, "Receive antennas; one per layer by default", low=1, high=MAX_ANTENNAS)
    tx: int | None = param(None, "Transmit antennas; one per layer by default", low=1, high=MAX_ANTENNAS)
    precoder: str = param("random", "How each PRG's precoder is chosen", choices=SCHEMES)
    panel_rows: int = param(1, "Rows of the transmit panel, N2 in the Type I codebook", low=1, high=4)
    timing_offset_s: float = param(0.0, "Delay added to every path", unit="s", low=-1e-4, high=1e-4)
    carrier_offset_hz: float = param(0.0, "Shift added to every path", unit="Hz", low=-1e5, high=1e5)

    def reset(self) -> None:
        self._models: dict[tuple[int, int, float], ChannelModel] = {}
        self._link: Downlink | None = None
        self._first_link: Downlink | None = None
        self._cell_layers = 0
        self._seq = -1

    def stop(self) -> None:
        SlotChannel.reset(self)

    def antennas(self, pdsch: Pdsch) -> tuple[int, int]:
        """How many antennas receive and transmit, where neither a given channel nor a cell fixes that."""
        return self.rx or pdsch.layers, self.tx or pdsch.layers

    def fading(self, pdsch: Pdsch, rx: int | None = None, tx: int | None = None) -> ChannelModel:
        """The channel before precoding at this allocation's spacing, by default between its `antennas`.

        A given channel keeps its own antennas.
        """
        raise NotImplementedError

    def _sizes(self, pdsch: Pdsch, rx: int | None, tx: int | None) -> tuple[int, int]:
        usual_rx, usual_tx = self.antennas(pdsch)
        return rx or usual_rx, tx or usual_tx

    def _model(self, pdsch: Pdsch, rx: int, tx: int) -> ChannelModel:
        """The physical channel."""
        if (rx, tx, pdsch.scs_hz) not in self._models:
            model = self.fading(pdsch, rx, tx)
            for name, wanted, found in (("rx", self.rx, model.rx), ("tx", self.tx, model.tx)):
                if wanted not in (None, found):
                    raise InputError(f"{name} is {wanted}, but the given channel has {found} such antennas")
            self._models[rx, tx, pdsch.scs_hz] = model
        return self._models[rx, tx, pdsch.scs_hz]

    def _downlink(self, pdsch: Pdsch, model: ChannelModel, scale: float | None) -> Downlink:
        if (entries := SYMBOLS * pdsch.subcarriers * model.rx * model.tx) > MAX_RESPONSE_ENTRIES:
            raise InputError(
                f"{pdsch.n_rb} RB with rx={model.rx} and tx={model.tx} make a channel of {entries} "
                f"entries a slot, over the limit of {MAX_RESPONSE_ENTRIES}; use fewer RB or antennas"
            )
        return self._precoded(
            pdsch,
            model,
            timing_offset_s=self.timing_offset_s,
            carrier_offset_hz=self.carrier_offset_hz,
            seed=self.seed,
            scale=scale,
        )

    def _precoded(self, pdsch: Pdsch, model: ChannelModel, **settings: Any) -> Downlink:
        """The link with its precoding, and these further arguments of `Downlink`."""
        return Downlink(pdsch, model, Precoding(self.precoder, pdsch, model.tx, self.panel_rows), **settings)

    def _scaled_link(self, pdsch: Pdsch, model: ChannelModel, scale: float) -> Downlink:
        if self._link is None or not self._link.serves(pdsch, model) or self._link.scale != scale:
            self._link = self._downlink(pdsch, model, scale)
        return self._link

    def _cell_link(self, pdsch: Pdsch, max_layers: Any) -> Downlink:
        """A cell keeps its antennas, and its users keep their beamforming gain."""
        layers = (self._cell_layers or pdsch.layers) if max_layers is None else max_layers
        self._cell_layers = whole_number("max_layers", layers, 1, MAX_LAYERS)
        model = self._model(pdsch, self.rx or self._cell_layers, self.tx or self._cell_layers)
        return self._scaled_link(pdsch, model, 1.0)

    def _plain_link(self, pdsch: Pdsch, seq: int) -> Downlink:
        """The first allocation of a stream sets its scale. A `seq` that does not rise starts a new stream."""
        model, first = self._model(pdsch, *self.antennas(pdsch)), self._first_link
        restarted, self._seq = seq <= self._seq, seq
        if first is None or (restarted and not first.serves(pdsch, model)):
            first = self._first_link = self._downlink(pdsch, model, None)
        return first if first.serves(pdsch, model) else self._scaled_link(pdsch, model, first.scale)

    def work(self, frame: Frame) -> Frame:
        frame.expect("layers")
        assert frame.pdsch is not None
        sent, pdsch = frame.samples, frame.pdsch
        require_finite("the slot to send", sent)
        if sent.shape[1:] != (pdsch.subcarriers, pdsch.layers) or frame.stride != (1, 1):
            raise InputError(f"a whole slot of {pdsch.layers} layers is needed, not shape {sent.shape}")
        if frame.meta.get("slot_index") is None:
            slot_index, link = frame.seq, self._plain_link(pdsch, frame.seq)
        else:
            slot_index = whole_number("slot_index", frame.meta["slot_index"], 0)
            link = self._cell_link(pdsch, frame.meta.get("max_layers"))
        noise_var = 10 ** (-self.snr_db / 10)
        received, truth = link.send(sent, slot_index, frame.seq, noise_var, frame.meta.get("rnti"))
        if frame.meta.get("slot_allocations", 1) != 1:  # so that the slot's sum holds the noise once
            received[~allocated_cells(pdsch)] = 0
        return frame.replace(
            samples=received,
            kind="slot",
            truth=truth,
            sent=sent,
            noise_var=noise_var,
            time_corr=link.time_corr,
            freq_corr=link.freq_corr,
        )


class NrChannel(SlotChannel):
    """Precode each PRG, pass the slot through a TDL channel or a given one, and add noise.

    Turns frames of kind "layers" into kind "slot", with the true effective channel and its statistics.
    That channel's entries have unit mean power. Frames with a `slot_index` belong to a cell: they share one
    channel of unit power, and keep their beamforming gain. A seed gives the same fading, precoders and shape
    of noise at every SNR. `subband_rb`, `hold_slots` and `csi_age_slots` make it precode as a base station
    does from its users' reports.
    """

    rx_correlation: float = param(0.0, "Correlation of the outermost receive antennas", low=0, high=1)
    tx_correlation: float = param(0.0, "Correlation of the outermost transmit antennas", low=0, high=1)
    continuous: bool = param(True, "Let the fading run on between slots, rather than draw each anew")
    response: np.ndarray | None = param(
        None, "An array (slot, symbol, subcarrier, rx, tx) to use in place of the TDL channel"
    )
    subband_rb: int | None = param(
        None, "RBs that share a precoder; one PRG by default", unit="RB", low=2, high=MAX_COMMON_RB
    )
    hold_slots: int = param(1, "Slots for which precoders are kept", low=1, high=MAX_HOLD_SLOTS)
    csi_age_slots: int = param(
        0, "Age in slots of the channel that new precoders are chosen from", low=0, high=MAX_HOLD_SLOTS
    )

    def reset(self) -> None:
        super().reset()
        self._given = None if self.response is None else checked_responses(self.response)

    def fading(self, pdsch: Pdsch, rx: int | None = None, tx: int | None = None) -> ChannelModel:
        if self._given is not None:
            return GivenResponses(self._given)
        rx, tx = self._sizes(pdsch, rx, tx)
        return TdlFading(
            pdsch,
            PROFILES[self.profile],
            delay_spread_s=self.delay_spread_s,
            doppler_hz=self.doppler_hz,
            rx_corr=antenna_correlation(rx, self.rx_correlation),
            tx_corr=antenna_correlation(tx, self.tx_correlation),
            seed=self.seed,
            continuous=self.continuous,
        )

    def _precoded(self, pdsch: Pdsch, model: ChannelModel, **settings: Any) -> Downlink:
        held = self.hold_slots > 1 or self.csi_age_slots > 0
        precoding = Precoding(self.precoder, pdsch, model.tx, self.panel_rows, self.subband_rb, by_place=held)
        if not held:
            return Downlink(pdsch, model, precoding, **settings)
        aging = cast(AgingModel, model)
        return HeldDownlink(pdsch, aging, precoding, self.hold_slots, self.csi_age_slots, **settings)


class PaperChannel(Block):
    """Rotate each PRG of a field by a uniformly random matrix, its pose, and add white noise.

    Turns frames of kind "field" into kind "observed", with the rotated field as their truth and the
    group's name in `meta`. The noise is real if the rotated field is.
    """

    snr_db: float = _snr_db()
    group: str | None = param(
        None, "Group of the poses; SO for real fields and U for complex by default", choices=("SO", "O", "U")
    )
    seed: int = param(0, "Seed of the poses and noise", low=0)

    def work(self, frame: Frame) -> Frame:
        frame.expect("field")
        assert frame.prg is not None
        field, noise_var = frame.samples, 10 ** (-self.snr_db / 10)
        require_finite("the field", field)
        group = self.group or ("U" if np.iscomplexobj(field) else "SO")
        poses_rng = generator(self.seed, Purpose.PRECODERS, frame.seq)
        truth = rotate_prgs(poses_rng, field, frame.prg, frame.offset, group)
        white = gaussian(
            generator(self.seed, Purpose.NOISE, frame.seq), truth.shape, real=np.isrealobj(truth)
        )
        return frame.replace(
            samples=truth + noise_var**0.5 * white,
            kind="observed",
            truth=truth,
            noise_var=noise_var,
            meta={**frame.meta, "group": group},
        )
