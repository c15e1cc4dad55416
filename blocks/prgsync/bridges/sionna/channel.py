"""Sionna's channel models as a channel block. Sionna itself loads with the first frame."""

import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.bridges.sionna.grid import sionna_phy
from prgsync.channels import SlotChannel
from prgsync.errors import InputError
from prgsync.nr.numerology import SYMBOLS
from prgsync.nr.pdsch import Pdsch
from prgsync.runtime.params import param
from prgsync.simulation.draws import Purpose, generator
from prgsync.simulation.line_spectra import Spectrum
from prgsync.simulation.response import ENSEMBLE_DRAWS, Paths, Response

_PROFILES = tuple(f"{family}-{letter}" for family in ("CDL", "TDL") for letter in "ABCDE")
_SHARED_GENERATOR = threading.Lock()


class SionnaFading:
    """A `ChannelModel` that draws every slot anew from a Sionna model's first link.

    Args:
        pdsch: any allocation, for its subcarrier spacing.
        model: a `sionna.phy.channel.ChannelModel`.
        seed: selects the draws.
        doppler_hz: the largest Doppler shift of a model whose delays are fixed. Its statistics are
            then measured; with None they stay unknown.
    """

    def __init__(self, pdsch: Pdsch, model: Any, seed: int, doppler_hz: float | None) -> None:
        self._model, self._seed = model, seed
        first_gains, delays_s = self._draw(0, Purpose.ENSEMBLE, 0, 1, 1.0)
        self.rx, self.tx = first_gains.shape[2:]
        self._paths = Paths(delays_s)
        # Periodograms of long draws give each path's power and Doppler spectrum.
        draws, steps = (32, 64) if doppler_hz else (ENSEMBLE_DRAWS, 1)
        rate_hz, window = 3 * (doppler_hz or 1.0), np.hanning(steps)[:, None, None, None]
        powers = []  # (draw, Doppler shift, path)
        for n in range(draws):
            gains, _ = self._draw(0, Purpose.ENSEMBLE, n, steps, rate_hz)
            powers.append(np.mean(abs(np.fft.fft(window * gains, axis=0)) ** 2, axis=(2, 3)))
        power = sum(draw.sum() for draw in powers) / (draws * steps * np.sum(window**2))
        if not 0 < power < np.inf:
            raise InputError(f"the Sionna model's mean power must be positive and finite, not {power}")
        self._scale = float(power) ** -0.5
        self.spectra: tuple[Spectrum, Spectrum] | None = None
        if doppler_hz is not None:
            self.spectra = (
                Spectrum(np.fft.fftfreq(steps, 1 / rate_hz) * pdsch.symbol_s, np.sum(powers, axis=(0, 2))),
                Spectrum(-pdsch.scs_hz * delays_s.astype(float), np.sum(powers, axis=(0, 1))),
            )

    def _draw(
        self, seed: int, purpose: Purpose, seq: int, steps: int, rate_hz: float
    ) -> tuple[NDArray[Any], NDArray[Any]]:
        """Gains (step, path, rx, tx) and delays (path,). Sionna's global generator is left as it was."""
        with _SHARED_GENERATOR:
            shared = self._model.torch_rng
            state = shared.get_state()
            shared.manual_seed(int(generator(seed, purpose, seq).integers(2**63)))
            try:
                gains, delays_s = (x.numpy(force=True) for x in self._model(1, steps, rate_hz))
            finally:
                shared.set_state(state)
        if gains.ndim != 7 or delays_s.ndim != 4:
            raise InputError("the Sionna model must give delays that all antennas of a link share")
        return gains[0, 0, :, 0].transpose(3, 2, 0, 1), delays_s[0, 0, 0]

    def _slot(self, pdsch: Pdsch, seed: int, purpose: Purpose, seq: int) -> Response:
        gains, delays_s = self._draw(seed, purpose, seq, SYMBOLS, 1 / pdsch.symbol_s)
        if not np.array_equal(delays_s, self._paths.delays_s):
            self._paths = Paths(delays_s)
        return self._paths.response(pdsch, np.eye(SYMBOLS, dtype=np.float32), gains * self._scale)

    def response(self, pdsch: Pdsch, slot_index: int) -> Response:
        return self._slot(pdsch, self._seed, Purpose.FADING, slot_index)

    def ensemble(self, pdsch: Pdsch) -> Iterator[Response]:
        return (self._slot(pdsch, 0, Purpose.ENSEMBLE, n) for n in range(ENSEMBLE_DRAWS))


class SionnaChannel(SlotChannel):
    """Precode each PRG, pass the slot through one of Sionna's channel models, and add noise.

    Works like NrChannel, except that every slot is an independent draw. For CDL, an even number of
    antennas is cross-polarised pairs half a wavelength apart, with TR 38.901 elements at the
    transmitter and omnidirectional ones at the receiver, which moves along the x axis.
    """

    profile: str = param("CDL-C", "Channel model of TR 38.901", choices=_PROFILES)
    carrier_hz: float = param(3.5e9, "Carrier frequency", unit="Hz", low=0.5e9, high=100e9)
    model: object | None = param(None, "Any Sionna ChannelModel, to use in place of the profile")

    def fading(self, pdsch: Pdsch, rx: int | None = None, tx: int | None = None) -> SionnaFading:
        phy = sionna_phy()
        if self.model is None:
            standard = self._standard_model(phy, *self._sizes(pdsch, rx, tx))
            return SionnaFading(pdsch, standard, self.seed, self.doppler_hz)
        if not isinstance(self.model, phy.channel.ChannelModel):
            raise InputError(f"model must be a Sionna ChannelModel, not {type(self.model).__name__}")
        return SionnaFading(pdsch, self.model, self.seed, None)

    def _standard_model(self, phy: Any, rx: int, tx: int) -> Any:
        models, (family, letter) = phy.channel.tr38901, self.profile.split("-")
        speed = self.doppler_hz * phy.SPEED_OF_LIGHT / self.carrier_hz
        common = letter, self.delay_spread_s, self.carrier_hz
        options = {"precision": "single", "device": "cpu"}
        if family == "TDL":
            return models.TDL(*common, min_speed=speed, num_rx_ant=rx, num_tx_ant=tx, **options)

        def array(antennas: int, rows: int, pattern: str) -> Any:
            ports, polarization = (1, ("single", "V")) if antennas % 2 else (2, ("dual", "cross"))
            if antennas % (ports * rows):
                raise InputError(f"tx={antennas} antennas do not fill panel_rows={rows}")
            columns = antennas // (ports * rows)
            return models.AntennaArray(rows, columns, *polarization, pattern, self.carrier_hz, **options)

        arrays = array(rx, 1, "omni"), array(tx, self.panel_rows, "38.901")
        return models.CDL(*common, *arrays, "downlink", ut_velocity=[speed, 0.0, 0.0], **options)
