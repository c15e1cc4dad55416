"""Between plain arrays and those with a tile in each lane."""

import numpy as np

from kernel_checks import Draw, shapes
from tile_checks import LANES, aligned, assert_refused, in_lanes, kernels, plain


@shapes
def test_cells_lie_in_lanes_and_come_back(seed):
    draw = Draw(seed)
    values = draw.single(*draw.sizes(40, 3, 3, 4, 4))
    cells = kernels.pack_cells(values)
    np.testing.assert_array_equal(cells, in_lanes(values))
    tiles, modes = draw.sizes(*values.shape[:2])
    np.testing.assert_array_equal(kernels.unpack_cells(cells, tiles, modes), values[:tiles, :modes])


@shapes
def test_variances_lie_in_lanes(seed):
    draw = Draw(seed)
    values = draw.positive(*draw.sizes(40, 3, 3, 4), dtype="f4")
    np.testing.assert_array_equal(kernels.pack_variances(values), in_lanes(values))


@shapes
def test_blank_like(seed):
    draw = Draw(seed)
    tiles, modes, size, rx, layers = draw.sizes(40, 3, 3, 4, 4)
    cells, variances = kernels.blank_like(in_lanes(draw.single(tiles, 2, size, rx, layers)), modes, modes - 1)
    np.testing.assert_array_equal(cells, in_lanes(np.zeros((tiles, modes, size, rx, layers))))
    assert variances.shape == (len(cells), modes - 1, size, rx, LANES) and not variances.any()


def test_unaligned_cells_and_counts_out_of_range_are_refused():
    cells = in_lanes(np.ones((LANES, 2, 1, 1, 1)))
    assert_refused(plain.unpack_cells, (cells, 1, 1), (0,), aligned(cells, 4), aligned(cells, 2 * LANES))
    assert_refused(plain.unpack_cells, (cells, 1, 1), (1,), -1, 0, LANES + 1)
    assert_refused(plain.unpack_cells, (cells, 1, 1), (2,), -1, 0, 3)
