"""The variables that go with a file's samples: pilot mask, variances, truth and received grid."""

import logging
import math
from collections.abc import Collection
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prgsync.errors import InputError
from prgsync.frame import AXES, Frame, variance_map_shapes
from prgsync.storage.formats.axes import SIDE_GRIDS, Layout, map_part, side_axes
from prgsync.storage.formats.detect import read_contents, reading
from prgsync.storage.formats.stored import Contents, Stored, describe_shape
from prgsync.wire import limits

log = logging.getLogger("prgsync")


class SideArrays:
    """Finds and checks them. One that does not fit is passed over with a warning.

    Args:
        contents: the file.
        array: its samples, divided into frames by `layout`, on every `stride`-th cell.
        cells: a slot's (symbols, subcarriers) as stored, where the frames are slots.
        grids: those of `SIDE_GRIDS` to look for.
    """

    def __init__(
        self,
        contents: Contents,
        array: Stored,
        layout: Layout,
        stride: tuple[int, int],
        cells: tuple[int, int] | None,
        grids: Collection[str],
    ) -> None:
        self._contents, self._array, self._layout = contents, array, layout
        self._variances = {
            name: values
            for name in ("noise_var", "error_var")
            if (values := self._per_frame(name)) is not None
        }
        self._grids = {name: found for name in grids if (found := self._grid_layout(name, stride, cells))}

    @property
    def names(self) -> list[str]:
        """The fields that it gives."""
        return [*self._variances, *self._grids]

    def fields(self, index: int) -> dict[str, Any]:
        """Those of one frame."""
        return {name: float(values[index % len(values)]) for name, values in self._variances.items()} | {
            name: layout.read(self._contents.arrays[name], index) for name, layout in self._grids.items()
        }

    def _per_frame(self, name: str) -> NDArray[Any] | None:
        array = self._contents.arrays.get(name)
        if array is None:
            return None
        if array.is_complex or array.size not in (1, len(self._layout)):
            log.warning("passing over %s: it is neither one real number nor one for each frame", array)
            return None
        return array.whole().ravel()

    def _grid_layout(
        self, name: str, stride: tuple[int, int], cells: tuple[int, int] | None
    ) -> Layout | None:
        array, main = self._contents.arrays.get(name), self._layout
        if array is None or array is self._array or main.kind in ("waveform", "field"):
            return None
        try:
            layout = Layout.of(array, SIDE_GRIDS[name], side_axes(name, main.axes, main.kind), cells)
            limits.check_shape("it", layout.frame_shape, AXES[layout.kind])
            strided = tuple(-(-n // step) for n, step in zip(layout.frame_shape, stride, strict=False))
            if len(layout) != len(main) or strided != main.frame_shape[:2]:
                raise InputError(f"its shape does not go with that of {self._array}")
        except InputError as error:
            log.warning("passing over %s: %s", array, error)
            return None
        return layout


class StoredMaps:
    """The maps of noise and error among the variables `names`, beside estimates on the common RBs `span`."""

    def __init__(self, contents: Contents, names: Collection[str], layout: Layout, span: range) -> None:
        self._span = span
        self._maps: dict[str, tuple[Stored, tuple[int, ...]]] = {}
        shapes = variance_map_shapes(layout.frame_shape, len(span)) if layout.kind == "estimate" else {}
        for key, shape in shapes.items():
            if key not in names or (array := contents.arrays.get(key)) is None:
                continue
            whole = (len(layout), *shape)  # MATLAB drops last axes of length 1.
            if array.dtype.kind == "f" and array.shape + (1,) * (len(whole) - len(array.shape)) == whole:
                self._maps[key] = array, shape
            else:
                log.warning("passing over %s: it is no real array of %s", array, describe_shape(whole))

    def added_to(self, frame: Frame) -> Frame:
        """The frame of row `seq` with its maps. A map of zeros alone is one that it did not have."""
        if not self._maps:
            return frame
        rb, n_rb = (frame.pdsch.first_rb - self._span.start, frame.pdsch.n_rb) if frame.pdsch else (0, 0)
        own, meta = variance_map_shapes(frame.samples.shape, n_rb), dict(frame.meta)
        for key, (array, shape) in self._maps.items():
            row = array.part(0, frame.seq, frame.seq + 1).reshape(shape)
            if (values := row[map_part(key, own[key], rb, frame.stride[1])]).any():
                meta[key] = np.array(values, order="C")
        return frame.replace(meta=meta)


def pilot_mask(contents: Contents, layout: Layout, pilots: str, stack: ExitStack) -> NDArray[np.bool_] | None:
    """The observed cells, from the variable or file `pilots`, or else from a variable of that name."""
    arrays = contents.arrays
    if pilots and layout.kind != "observed":
        raise InputError("--pilots is for channel grids; a slot's pilots follow from its PDSCH configuration")
    if pilots and pilots not in arrays:
        path = Path(pilots).expanduser()
        if not path.exists():
            raise InputError(f"--pilots {pilots!r} is neither a file nor a variable among {contents}")
        with reading(path):
            return _as_mask(_only_mask(read_contents(path, stack)), layout)
    array = arrays.get(pilots or "pilots")
    if array and not pilots and (array.size != math.prod(layout.frame_shape[:2]) or array.is_complex):
        log.warning("passing over %s: it is no mask of the grid's cells", array)
        return None
    return None if array is None else _as_mask(array, layout)


def _as_mask(array: Stored, layout: Layout) -> NDArray[np.bool_]:
    order = [name for name in layout.axes if name in ("symbol", "subcarrier")]
    shape = tuple(layout.length(name) for name in order)
    if array.shape != shape or not np.isin(array.whole(), (0, 1)).all():
        raise InputError(
            f"the pilots {array} must be a mask of 0 and 1, {describe_shape(shape)} ({','.join(order)})"
        )
    mask = array.whole() != 0
    return mask if order[0] == "symbol" else np.ascontiguousarray(mask.T)


def _only_mask(contents: Contents) -> Stored:
    masks = [array for array in contents.arrays.values() if len(array.shape) == 2 and array.size > 1]
    if len(masks) != 1 and "pilots" not in contents.arrays:
        raise InputError(f"it must hold one mask, or one named 'pilots', but holds {contents}")
    return contents.arrays.get("pilots") or masks[0]
