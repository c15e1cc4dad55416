"""What flows between blocks."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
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
_SAMPLE_TYPES = frozenset(map(np.dtype, (np.float32, np.float64, np.complex64, np.complex128)))
_REALS = (float, Real)  # the first is quick to tell
_ON_PRGS = frozenset(["observed", "estimate", "field"])
_ON_PDSCH = _ON_PRGS | {"layers", "slot", "equalized"}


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
        self._check_samples()
        fields = vars(self)
        for name, check in _CHECKS.items():
            fields[name] = check(fields[name])
        self._check_layout()

    def _check_samples(self) -> None:
        if self.kind is None:
            self._set("kind", "observed" if self.pdsch is None else "slot")
        if not isinstance(self.kind, str) or self.kind not in AXES:
            raise InputError(f"kind must be one of {', '.join(AXES)}, not {self.kind!r}")
        vars(self)["samples"] = _frozen("samples", AXES[self.kind], self.samples)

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
        """A copy with some fields changed. Arrays are shared, not copied. Only what changes is checked."""
        if type(self) is not Frame:  # a subclass may have fields and checks of its own
            return dataclasses.replace(self, **changes)
        new, before = object.__new__(Frame), self.__dict__
        fields, laid_out = before.copy(), True
        object.__setattr__(new, "__dict__", fields)
        for name, value in changes.items():
            if name not in before:
                raise TypeError(f"Frame has no field {name!r}")
            if value is not before[name]:
                check = _CHECKS.get(name)
                fields[name] = check(value) if check else value
                if name in ("prg", "offset", "pdsch", "pilots"):
                    laid_out = False
        samples, kind = fields["samples"], fields["kind"]
        if samples is not self.samples or kind is not self.kind:
            new._check_samples()
            alike = _ON_PRGS if self.pdsch is None else _ON_PDSCH  # kinds that ask the same of the layout
            if new.samples.shape[:2] != self.samples.shape[:2] or not (
                new.kind == self.kind or (new.kind in alike and self.kind in alike)
            ):
                laid_out = False
        if not laid_out or fields["stride"] != self.stride:
            new._check_layout()
        return new

    def expect(self, *kinds: Kind) -> None:
        """Raise an `InputError` unless the frame is of one of these kinds."""
        if self.kind not in kinds:
            raise InputError(f"expected a frame of kind {' or '.join(map(repr, kinds))}, not {self.kind!r}")


def _frozen(name: str, axes: tuple[str, ...], value: Any) -> NDArray[Any]:
    array = np.asarray(value)
    if array.dtype not in _SAMPLE_TYPES:
        if array.dtype.kind not in "iufc":
            raise InputError(f"{name} must hold real or complex numbers, not {array.dtype}")
        native = array.dtype.newbyteorder("=")
        array = array.astype(native if native in _SAMPLE_TYPES else complex if native.kind == "c" else float)
    if array.ndim != len(axes) or not array.size:
        raise InputError(
            f"{name} must have the axes ({', '.join(axes)}), none empty, not shape {array.shape}"
        )
    array = array.view()
    array.setflags(write=False)
    return array


def _optional(name: str, axes: tuple[str, ...], value: Any) -> NDArray[Any] | None:
    return None if value is None else _frozen(name, axes, value)


def _variance(name: str, value: Any) -> float | None:
    if value is None:
        return None
    if not isinstance(value, _REALS) or not 0 <= float(value) < math.inf:
        raise InputError(f"{name} must be a finite number of at least 0, not {value!r}")
    return float(value)


def _seq(value: Any) -> int:
    return value if type(value) is int and 0 <= value < 2**64 else whole_number("seq", value, 0, 2**64 - 1)


def _stride(value: Any) -> tuple[int, int]:
    if (
        type(value) is tuple
        and len(value) == 2
        and type(value[0]) is type(value[1]) is int
        and min(value) > 0
    ):
        return value
    return whole_pair("stride", value)


# The fields that can be checked each on its own.
_CHECKS: dict[str, Callable[[Any], Any]] = {
    "truth": partial(_optional, "truth", AXES["estimate"]),
    "sent": partial(_optional, "sent", AXES["layers"]),
    "received": partial(_optional, "received", AXES["slot"]),
    "time_corr": partial(_optional, "time_corr", ("lag",)),
    "freq_corr": partial(_optional, "freq_corr", ("lag",)),
    "noise_var": partial(_variance, "noise_var"),
    "error_var": partial(_variance, "error_var"),
    "seq": _seq,
    "stride": _stride,
    "meta": lambda value: MappingProxyType(dict(value)),
}


def variance_map_shapes(shape: tuple[int, ...], n_rb: int) -> dict[str, tuple[int, ...]]:
    """The shapes of the keys of meta by which an estimate may refine its `noise_var` and `error_var`.

    `error_map` is (symbol, subcarrier), `error_by_antenna` (rx,) and `noise_map` (RB, rx).

    Args:
        shape: that of the estimate.
        n_rb: the RBs that its allocation spans; 0 if it has none, and so no `noise_map`.
    """
    by_rb = {"noise_map": (n_rb, shape[2])} if n_rb else {}
    return {"error_map": shape[:2], "error_by_antenna": shape[2:3], **by_rb}


def variance_map(frame: Frame, key: str) -> NDArray[Any] | None:
    """The checked `meta[key]` of a slot's estimate, one of `variance_map_shapes`, or None if it has none."""
    if (given := frame.meta.get(key)) is None:
        return None
    assert frame.pdsch is not None
    name, shape = (
        f"the {key} of frame {frame.seq}",
        variance_map_shapes(frame.samples.shape, frame.pdsch.n_rb)[key],
    )
    try:
        values = np.asarray(given)
    except ValueError:
        raise InputError(f"{name} must be an array of shape {shape}") from None
    if values.shape != shape or values.dtype.kind not in "iuf":
        raise InputError(
            f"{name} must hold real numbers in the shape {shape}, not {values.dtype} in {values.shape}"
        )
    if not (values.min() >= 0 and values.max() < np.inf):
        raise InputError(f"{name} must be finite and at least 0, not from {values.min()} to {values.max()}")
    if key == "error_by_antenna" and abs(values.mean() - 1) > 0.01:
        raise InputError(f"{name} must have the mean 1, not {values.mean():g}")
    return values
