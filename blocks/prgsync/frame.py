"""What flows between blocks."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from types import MappingProxyType
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from prgsync.checks import pilot_mask
from prgsync.errors import InputError, whole_number, whole_pair
from prgsync.nr.numerology import RB_SUBCARRIERS, SYMBOLS
from prgsync.nr.pdsch import Pdsch

Kind = Literal["observed", "estimate", "field", "layers", "slot", "equalized", "waveform", "carrier"]

AXES: Mapping[str, tuple[str, ...]] = {
    "observed": ("symbol", "subcarrier", "rx", "layer"),
    "estimate": ("symbol", "subcarrier", "rx", "layer"),
    "field": ("symbol", "subcarrier", "rx", "tx"),
    "layers": ("symbol", "subcarrier", "layer"),
    "slot": ("symbol", "subcarrier", "rx"),
    "equalized": ("symbol", "subcarrier", "layer"),
    "waveform": ("sample", "antenna"),
    "carrier": ("symbol", "subcarrier", "rx"),
}
_SAMPLE_TYPES = (np.float32, np.float64, np.complex64, np.complex128)


@dataclass(frozen=True, eq=False)
class Frame:
    """Samples with their layout. Immutable: arrays are read-only views, and `replace` makes a copy.

    Attributes:
        samples: real or complex, in single or double precision, with the axes `AXES[kind]`.
        prg: a PRG's size as (symbols, subcarriers). It follows from `pdsch` where that is set.
        kind: "observed" is the input of `estimate`, "slot" that of `estimate_pdsch`, and "estimate"
            their result. "field" is a channel before precoding, "layers" a slot before precoding,
            "equalized" the recovered layers, "waveform" a run of time samples, and "carrier" a
            received slot of the whole carrier. By default "slot" with `pdsch` and "observed" without.
        seq: position in the stream, from 0.
        offset: subcarriers of the first PRG that lie before the array.
        pilots: boolean (symbol, subcarrier) mask of the observed cells; all by default.
        pdsch: the slot's configuration.
        stride: an estimate holds every stride[0]-th symbol and stride[1]-th subcarrier, from the first.
        noise_var: noise variance per sample of the observation.
        error_var: an estimate's expected squared error per entry.
        time_corr: E[h(t + lag) h(t)*] of one channel entry for lags 0, 1, ... symbols.
        freq_corr: the same over subcarriers. The product of both at lag 0 is the entry's power.
        truth: the true precoded channel (symbol, subcarrier, rx, layer), for probes alone.
        sent: the symbols sent (symbol, subcarrier, layer), for probes alone.
        received: the slot that an estimate was made from (symbol, subcarrier, rx), for equalizers.
        meta: any further keys. They pass through blocks and over the wire.
    """

    samples: NDArray[Any]
    prg: tuple[int, int] | None = None
    kind: Kind = None  # type: ignore[assignment]
    seq: int = 0
    offset: int = 0
    pilots: NDArray[np.bool_] | None = None
    pdsch: Pdsch | None = None
    stride: tuple[int, int] = (1, 1)
    noise_var: float | None = None
    error_var: float | None = None
    time_corr: NDArray[Any] | None = None
    freq_corr: NDArray[Any] | None = None
    truth: NDArray[Any] | None = None
    sent: NDArray[Any] | None = None
    received: NDArray[Any] | None = None
    meta: Mapping[Any, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.kind is None:
            self._set("kind", "observed" if self.pdsch is None else "slot")
        if not isinstance(self.kind, str) or self.kind not in AXES:
            raise InputError(f"kind must be one of {', '.join(AXES)}, not {self.kind!r}")
        for name, axes in (
            ("samples", AXES[self.kind]),
            ("truth", AXES["estimate"]),
            ("sent", AXES["layers"]),
            ("received", AXES["slot"]),
            ("time_corr", ("lag",)),
            ("freq_corr", ("lag",)),
        ):
            if name == "samples" or getattr(self, name) is not None:
                self._set(name, _frozen(name, getattr(self, name), axes))
        for name in ("noise_var", "error_var"):
            value = getattr(self, name)
            if value is not None:
                if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
                    raise InputError(f"{name} must be a finite number of at least 0, not {value!r}")
                self._set(name, float(value))
        self._set("seq", whole_number("seq", self.seq, 0, 2**64 - 1))
        self._set("stride", whole_pair("stride", self.stride))
        self._set("meta", MappingProxyType(dict(self.meta)))
        self._check_layout()

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def _check_layout(self) -> None:
        if self.kind == "carrier" and (
            self.pdsch is not None or len(self.samples) != SYMBOLS or self.samples.shape[1] % RB_SUBCARRIERS
        ):
            raise InputError(
                f"a frame of kind 'carrier' has {SYMBOLS} symbols, whole RBs of {RB_SUBCARRIERS} subcarriers "
                f"and no pdsch, but samples has shape {self.samples.shape}"
            )
        if self.pdsch is not None:
            if not isinstance(self.pdsch, Pdsch):
                raise InputError(f"pdsch must be a Pdsch, not {type(self.pdsch).__name__}")
            self._set("prg", self.pdsch.prg)
            self._set("offset", self.pdsch.offset)
            cells = -(-SYMBOLS // self.stride[0]), -(-self.pdsch.subcarriers // self.stride[1])
            if self.kind != "waveform" and self.samples.shape[:2] != cells:
                raise InputError(
                    f"a slot of {self.pdsch.n_rb} RB has {cells} symbols and subcarriers, "
                    f"but samples has shape {self.samples.shape}"
                )
        elif self.kind in ("layers", "slot", "equalized"):
            raise InputError(f"a frame of kind {self.kind!r} needs pdsch")
        if self.prg is not None:
            self._set("prg", whole_pair("prg", self.prg))
            self._set("offset", whole_number("offset", self.offset, 0, self.prg[1] - 1))
        elif self.kind not in ("waveform", "carrier"):
            raise InputError(f"a frame of kind {self.kind!r} needs prg, as (symbols, subcarriers)")
        if self.pilots is not None:
            mask = pilot_mask(self.pilots, self.samples.shape[:2] if self.stride == (1, 1) else None).view()
            mask.flags.writeable = False
            self._set("pilots", mask)

    def replace(self, **changes: Any) -> "Frame":
        """A copy with some fields changed. Arrays are shared, not copied."""
        return dataclasses.replace(self, **changes)

    def expect(self, *kinds: Kind) -> None:
        """Raise an `InputError` unless the frame is of one of these kinds."""
        if self.kind not in kinds:
            raise InputError(f"expected a frame of kind {' or '.join(map(repr, kinds))}, not {self.kind!r}")


def _frozen(name: str, value: Any, axes: tuple[str, ...]) -> NDArray[Any]:
    array = np.asarray(value)
    if array.dtype.kind not in "iufc":
        raise InputError(f"{name} must hold real or complex numbers, not {array.dtype}")
    if array.ndim != len(axes) or not array.size:
        raise InputError(
            f"{name} must have the axes ({', '.join(axes)}), none empty, not shape {array.shape}"
        )
    if not array.dtype.isnative:
        array = array.astype(array.dtype.newbyteorder("="))
    if array.dtype not in _SAMPLE_TYPES:
        array = array.astype(np.complex128 if array.dtype.kind == "c" else np.float64)
    array = array.view()
    array.flags.writeable = False
    return array
