"""The block that estimates the channel."""

import re
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from prgsync.errors import InputError
from prgsync.frame import Frame
from prgsync.runtime.block import Block
from prgsync.runtime.params import param
from prgsync.runtime.text import parse_value
from prgsync.sync.method_names import method_names
from prgsync.sync.prior import Prior

if TYPE_CHECKING:
    from prgsync.receiver.estimation.stream_estimator import StreamEstimator
    from prgsync.sync.result import Estimate

_NAMES = int, str, np.integer  # What an RNTI may be.


class Synchronizer(Block):
    """Estimate the precoded channel across PRGs, from a received slot or a grid of noisy samples.

    Statistics that are not given are learned, and kept from slot to slot. Where `auto` learns them from
    received slots, it follows the channel itself too, and reports for each PRG whether its precoder was
    kept, turned or replaced.
    """

    method: str = param("auto", "Method", choices=method_names, live=True)
    trust: str = param("noise", "Statistics to take from the frames", choices=("all", "noise", "none"))
    noise_var: float | None = param(None, "Noise variance per sample, in place of the frames'", low=0)
    prior: Prior | None = param(None, "Channel covariance, in place of the frames'")
    group: str | None = param(None, "Group of the precoders", choices=("U", "O", "SO"))
    symbol_stride: int = param(1, "Output every n-th symbol", low=1)
    subcarrier_stride: int = param(1, "Output every n-th subcarrier", low=1)
    steps: int = param(3, "Refinement passes of the iterative method", low=0, high=1000)
    noise_scale: float = param(0.1, "Share of the noise that those passes assume", low=1e-6, high=1e6)
    workers: int = param(1, "Copies that share the stream", low=1, high=256)
    check: bool = param(True, "Hold each slot's stated allocation and noise against its signal")
    track: bool = param(True, "Let auto carry the channel itself from slot to slot")
    threads: int = param(1, "Threads: has no effect; auto always learns in a second thread", low=1, high=2)
    error_map: bool = param(False, "Give each cell's expected error in meta['error_map']")
    previous_slot: bool = param(False, "Let pairwise, triplet and iterative use the previous slot's PRGs too")
    options: dict[str, Any] | str | None = param(
        None, "Method options: a dict, or text such as sweeps=2,steps=5"
    )

    def reset(self) -> None:
        self._stream: StreamEstimator | None = None
        self._stated: tuple[tuple[bytes, bytes], Prior] | None = None
        if self.previous_slot and self.workers > 1:
            raise InputError("Synchronizer: previous_slot needs workers=1, or no copy sees adjacent slots")
        self._options(self.method)

    def work(self, frame: Frame) -> Frame:
        frame.expect("observed", "slot")
        method, stride = self.method, (self.symbol_stride, self.subcarrier_stride)
        estimate = self._estimate(frame, method, stride)
        meta = {**frame.meta, "method": method, "report": estimate.report}
        if estimate.noise_map is not None:
            meta["noise_map"], meta["error_by_antenna"] = estimate.noise_map, estimate.error_by_antenna
        if self.error_map:
            meta["error_map"] = estimate.error_map.astype("float32")
        return frame.replace(
            samples=estimate.channel,
            kind="estimate",
            stride=stride,
            noise_var=estimate.noise_var,
            error_var=estimate.error_var,
            received=frame.samples if frame.kind == "slot" else None,
            meta=meta,
        )

    def _estimate(self, frame: Frame, method: str, stride: tuple[int, int]) -> "Estimate":
        if self._stream is None:  # Imported here, so that listing the blocks does not load SciPy.
            from prgsync.receiver.estimation.stream_estimator import StreamEstimator

            self._stream = StreamEstimator()
        how = self._stream.Settings(
            method,
            self._options(method),
            stride,
            frame.noise_var if self.noise_var is None and self.trust != "none" else self.noise_var,
            self.prior or self._stated_prior(frame),
            self.group or frame.meta.get("group"),
            self.check,
            self.track,
            self.previous_slot,
        )
        if frame.kind != "slot" or frame.pdsch is None:
            assert frame.prg is not None
            return self._stream.observed(frame.samples, frame.prg, frame.pilots, frame.offset, how)
        number, user = frame.meta.get("slot_index"), frame.meta.get("rnti")
        number = number if isinstance(number, int) else None
        return self._stream.slot(
            frame.samples, frame.pdsch, frame.seq, number, user if isinstance(user, _NAMES) else None, how
        )

    def _options(self, method: str) -> dict[str, Any]:
        """The checked options of that method. Those in `options` go before `steps` and `noise_scale`."""
        usual = {"steps": self.steps, "noise_scale": self.noise_scale} if method == "iterative" else {}
        if not self.options:
            return usual
        from prgsync.sync.problem import check_options

        given = _parse_options(self.options) if isinstance(self.options, str) else self.options
        if odd := [name for name in given if not isinstance(name, str)]:
            raise InputError(f"the names in options must be text, not {odd[0]!r}")
        check_options(method, given)
        return usual | given

    def _stated_prior(self, frame: Frame) -> Prior | None:
        """The frame's prior. The object is reused while frames agree, since it holds the filters."""
        if self.trust != "all" or frame.time_corr is None or frame.freq_corr is None:
            return None
        key = frame.time_corr.tobytes(), frame.freq_corr.tobytes()
        if self._stated is None or self._stated[0] != key:
            self._stated = key, Prior.from_lags(frame.time_corr, frame.freq_corr)
        return self._stated[1]


@lru_cache
def _parse_options(text: str) -> dict[str, Any]:
    """The options in text such as "weight=0.5,window=hann,taps=1,2". Nothing is evaluated."""
    stray, *parts = re.split(r"(?:^|[,\s])([^\W\d]\w*)\s*=", text)
    if stray.strip():
        raise InputError(f"options must be NAME=VALUE, with commas between several, not {text!r}")
    options = {}
    for name, value in zip(parts[::2], parts[1::2], strict=True):
        if name in options:
            raise InputError(f"the option {name!r} is set twice")
        if not (items := value.replace(",", " ").strip()):
            raise InputError(f"the option {name!r} has no value")
        bracketed = items[0] + items[-1] in ("()", "[]")
        values = tuple(_option_value(name, item) for item in (items[1:-1] if bracketed else items).split())
        options[name] = values if bracketed or len(values) > 1 else values[0]
    return options


def _option_value(name: str, text: str) -> Any:
    """None, a truth value or a number if `text` spells one, and else the text itself."""
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    return parse_value(name, Any, text)
