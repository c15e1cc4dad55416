"""One compiled pass over a slot, which tells whether the checks of `slot_repair` could find anything.

Each figure is one that a check tests, and its limit is that check's or a stricter one. So the screen decides
nothing: it only spares an ordinary slot the checks, which take longer than its estimate.
"""

import math
import operator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from prgsync.core import kernels
from prgsync.nr import dmrs
from prgsync.nr.numerology import RB_SUBCARRIERS
from prgsync.nr.pdsch import Pdsch
from prgsync.receiver.dmrs import dmrs_ports, dmrs_power, dmrs_survey
from prgsync.receiver.dmrs.dmrs_survey import FALSE_ALARM, border_limit, chance_ratio
from prgsync.receiver.faults import allocation_check, bad_cells, common_gain
from prgsync.receiver.faults.other_scrambling import flip_limit, flipped_pilots
from prgsync.receiver.faults.slot_repair import noise_floor, noise_limits

_POWERS = 1e-30, 1e30  # Between these, sums of energies stay within single precision.
_NEEDLESS = 0.02  # The share of ordinary slots whose noise may be fitted for nothing.
_LEAK = 1.07  # What a fading channel adds to the quietest directions, at the SNRs where valleys mislead.


class Figures(NamedTuple):
    """What `kernels.screen_slot` reads, in the words of `dmrs_survey`. Energies are shares of `power`."""

    total: float  # The sum of all symbols' mean energies, which is finite only if the slot is.
    power: float  # The mean energy of a cell on the DM-RS symbols.
    loudest_antenna: float  # Over the median one.
    flipped_change: float  # Between symbols, where the other n_scid flips over where it does not.
    noise: float
    valley: float  # The stated ports', in the RB where it is highest.
    quiet_noise: float  # The same in the directions that hold least of the channel.
    roughest: float  # Over the median roughness.
    excess: float  # What flat channels explain, over the rest.
    clarity: float  # The stated ports' means over the roughness.
    faintest_symbol: float  # Its share that flat channels explain, over the best symbol's.
    faintest_rb: float  # Likewise.
    stray_port: float  # The highest peak over valley among the ports that are not stated.
    steady_stray_port: float  # The same in the strongest mode of time.
    weakest_port: float  # The least peak minus valley of a stated port, over the most of any.
    group_misfit: float  # Of the CDM groups on either side of `cdm_groups`, over a group's share.
    boost_misfit: float  # The worst factor, up or down, between the data's power and the promised one.
    symbol_step: float  # Likewise between the energies of successive data symbols.
    correlation: float  # Of the first two DM-RS symbols.
    own_change: float  # The share of the channel that no common gain explains.
    snr: float
    gain_spread: float  # The variance of the common gain's logarithm, over that by chance.
    border: float  # The highest step across a border inside a PRG, over the steps beside it.
    borders: list[float]  # The same ratio for all borders before RB 0, 1, 2 and 3 modulo 4.


class _Limits(NamedTuple):
    """Those that depend on the allocation."""

    flipped_change: float
    clarity: float
    stray_port: float
    steady_stray_port: float
    border: float
    borders: list[float]
    noise: float
    valley: float
    quiet_noise: float


@lru_cache(maxsize=256)
def covers(pdsch: Pdsch) -> bool:
    """Whether the screen can judge an allocation. With one DM-RS position, the data must always be read."""
    return 2 <= len(pdsch.dmrs_symbols) <= 4 and not (pdsch.double_symbol or pdsch.skip_rb or pdsch.reserved)


@lru_cache(maxsize=256)
def _plan(pdsch: Pdsch, rx: int) -> tuple[tuple[Any, ...], _Limits]:
    """The kernel's arguments after the slot, and the limits."""
    tones, times, n_rb = dmrs.group_subcarriers(pdsch.dmrs_type), len(pdsch.dmrs_symbols), pdsch.n_rb
    sequence = dmrs.sequence(pdsch).reshape(times, n_rb, RB_SUBCARRIERS)[..., tones[0]]
    flipped = flipped_pilots(pdsch)
    data = [symbol for symbol in pdsch.symbols if symbol not in pdsch.dmrs_symbols]
    pairs = [
        (n, near) for n, t in enumerate(pdsch.dmrs_symbols) for near in (t - 1, t + 1) if near in data[1:]
    ]
    after = np.arange(1, n_rb)
    within = (RB_SUBCARRIERS * after + pdsch.offset) % pdsch.prg[1] > 0
    layout = (
        np.array(pdsch.dmrs_symbols, np.int64),
        np.array(data, np.int64),
        np.array(pairs, np.int64).reshape(-1, 2),
        np.ascontiguousarray(tones),
        dmrs_survey.directions(pdsch.dmrs_type),
        np.isin(np.arange(2 * len(tones)), pdsch.layer_ports),
        within,
        pdsch.cdm_groups,
        pdsch.dmrs_amplitude**2,
        dmrs_survey.EARLIEST_MEAN,
    )
    groups, size = len({port // 2 for port in pdsch.layer_ports}), tones.shape[1]
    # Whatever number of independent antennas a check finds, from 1 to rx, these limits are the strictest.
    fewest, most = n_rb * (1 + times) / 2 / groups, n_rb * rx
    clarity = chance_ratio(fewest * pdsch.layers, fewest * groups * (size - 2), FALSE_ALARM / 4)
    steps = times * groups, size, rx
    limits = _Limits(
        flip_limit(flipped),
        max(clarity, 1 + dmrs_survey.LEAST_SNR * size),
        chance_ratio(most * (1 + times) / 2, most * (1 + times) / 2),
        chance_ratio(most, most),
        border_limit(*steps, 1, FALSE_ALARM / max(within.sum(), 1)),
        [border_limit(*steps, np.sum(within & (after % 4 == n))) for n in range(4)],
        *noise_limits(times * most, times * rx * pdsch.layers),
        _LEAK * chance_ratio(rx * (pdsch.layers + groups * (size - 4)), 1e6, _NEEDLESS / n_rb),
    )
    by_lane = sequence.conj().swapaxes(1, 2).copy(), flipped.swapaxes(1, 2).astype(np.float32, order="C")
    return (*by_lane, layout), limits


def figures(grid: NDArray[Any], pdsch: Pdsch) -> Figures:
    """Those of a slot (14, subcarrier, rx) of an allocation that the screen `covers`."""
    if grid.dtype != np.complex64:
        with np.errstate(over="ignore"):
            grid = grid.astype(np.complex64)
    values = kernels.screen_slot(grid, *_plan(pdsch, grid.shape[2])[0]).tolist()
    return Figures._make((*values[:-4], values[-4:]))


def is_ordinary(grid: NDArray[Any], pdsch: Pdsch, noise_var: float | None) -> bool:
    """Whether a slot (14, subcarrier, rx) is finite, and plainly as `pdsch` and `noise_var` state."""
    if not covers(pdsch) or bad_cells.dead_subcarriers(grid):
        return False
    seen, limits = figures(grid, pdsch), _plan(pdsch, grid.shape[2])[1]
    return (
        math.isfinite(seen.total)
        and _POWERS[0] < seen.power < _POWERS[1]
        and seen.loudest_antenna < dmrs_survey.LOUDEST_ANTENNA
        and seen.roughest < bad_cells.STANDS_OUT
        and 0 < seen.flipped_change < limits.flipped_change
        and _allocation_fits(seen, limits)
        and (noise_var is None or _noise_fits(seen, limits, noise_floor(noise_var, seen.power, pdsch.n_rb)))
        and _gain_is_smooth(seen, grid, pdsch)
    )


def _allocation_fits(seen: Figures, limits: _Limits) -> bool:
    """Whether `allocation_check.review` would find nothing."""
    return (
        seen.excess > 1
        and seen.clarity > limits.clarity
        and seen.faintest_symbol > allocation_check.FAINT
        and seen.faintest_rb > 2 * allocation_check.FAINT
        and seen.stray_port < limits.stray_port
        and seen.steady_stray_port < limits.steady_stray_port
        and seen.weakest_port > dmrs_ports.SILENT
        and seen.group_misfit < dmrs_power.GROUP_TOLERANCE
        and seen.boost_misfit < 10 ** (dmrs_power.BOOST_TOLERANCE_DB / 10)
        and seen.correlation > allocation_check.UNRELATED
        and seen.border < limits.border
        and all(map(operator.lt, seen.borders, limits.borders))
    )


def _gain_is_smooth(seen: Figures, grid: NDArray[Any], pdsch: Pdsch) -> bool:
    """Whether `common_gain` finds nothing. No figure tells that of a clear slot, whose data it must read."""
    faint = seen.snr < common_gain.CLEAR_SNR and seen.gain_spread < 2 * dmrs_power.SIGMAS
    if faint or seen.own_change > common_gain.FAST:
        return seen.symbol_step < 10 ** (common_gain.EDGE_DB / 10)
    return common_gain.slot_gain(grid, pdsch) is None


def _noise_fits(seen: Figures, limits: _Limits, floor: float) -> bool:
    """Whether the noise stays below `floor`. A high valley is the channel's if nothing else is high there."""
    share = floor / seen.power
    even = seen.valley < limits.valley * share or seen.quiet_noise < limits.quiet_noise * share
    return even and seen.noise < limits.noise * share
