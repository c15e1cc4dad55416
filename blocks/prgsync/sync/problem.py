"""One input with its statistics, solved by any method."""

import inspect
import warnings
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from functools import cached_property, lru_cache
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from prgsync.blas import one_blas_thread
from prgsync.checks import MAX_LAYERS
from prgsync.core import kernels
from prgsync.errors import InputError, ModelWarning, whole_pair
from prgsync.sync import method_names
from prgsync.sync.learning.memory import Memory
from prgsync.sync.learning.statistics import Statistics, learn, told
from prgsync.sync.methods.auto import auto
from prgsync.sync.methods.global_ import synchronize
from prgsync.sync.methods.iterative import iterative
from prgsync.sync.methods.pairwise import pairwise
from prgsync.sync.methods.single import single
from prgsync.sync.methods.triplet import triplet
from prgsync.sync.model import antennas
from prgsync.sync.model.antennas import Antennas
from prgsync.sync.model.coefficients import Model, Solution
from prgsync.sync.poses import Relative
from prgsync.sync.prior import Prior, axes, planned
from prgsync.sync.result import Estimate, found_poses, has_noise_map
from prgsync.sync.sounding import Sounding

MAX_ANTENNAS = 256
_GROUPS = "U", "O", "SO"
_MOST_ENERGY = 1e30  # Of z. Its products with the filters then stay below the 3e38 of single precision.

_METHODS: dict[str, Callable[..., Solution]] = {
    "auto": auto,
    "single": single,
    "pairwise": pairwise,
    "triplet": triplet,
    "iterative": iterative,
    "global": synchronize,
}


def check_statistics(shape: tuple[int, int, int, int], noise_var: float | None, prior: Prior | None) -> None:
    """Refuse a channel (symbol, subcarrier, rx, layer) that is too large, or statistics unfit for it."""
    symbols, subcarriers, rx, layers = shape
    if layers > MAX_LAYERS or rx > MAX_ANTENNAS:
        raise InputError(
            f"at most {MAX_ANTENNAS} receive antennas and {MAX_LAYERS} layers are supported, "
            f"not {rx} and {layers}; the axes are (symbol, subcarrier, rx, layer)"
        )
    if noise_var is not None and not (isinstance(noise_var, float | Real) and 0 <= float(noise_var) < np.inf):
        raise InputError(f"noise_var must be a finite number of at least 0, not {noise_var!r}")
    if prior is not None and not isinstance(prior, Prior):
        raise InputError(f"prior must be a Prior, not {type(prior).__name__}")
    if prior is not None and prior.shape != (symbols, subcarriers):
        raise InputError(
            f"prior covers {prior.shape} symbols and subcarriers, but the grid has {(symbols, subcarriers)}"
        )


def check_options(method: str, names: Iterable[str]) -> None:
    """Refuse an option that this built-in or registered method does not take."""
    for name in names:
        if name in ("self", "method", "stride"):  # `Problem.solve` takes these itself.
            raise InputError(f"no method can have an option named {name!r}")
        if name not in (taken := _options(method)).names and not taken.takes_any:
            raise InputError(
                f"method {method!r} has no option {name!r}; it has {', '.join(taken.names) or 'none'}"
            )


class Problem:
    """What a method receives. Statistics that the caller left out are learned when first needed.

    Attributes:
        prg: a PRG's size as (symbols, subcarriers).
        offset: subcarriers of the first PRG that lie before the grid.
        group: "U", "O" or "SO".
        state: the running method's own dict, empty at first. It lasts for a stream, or for a lone call.
    """

    def __init__(
        self,
        sounding: Sounding,
        prg: tuple[int, int],
        offset: int,
        dtype: Any,
        noise_var: float | None,
        prior: Prior | None,
        group: str | None,
        memory: Memory | None,
    ) -> None:
        check_statistics(sounding.shape, noise_var, prior)
        if group not in (None, *_GROUPS):
            raise InputError(f"group must be 'U', 'O' or 'SO', not {group!r}")
        self.prg, self.offset, self.group = prg, offset, group or ("O" if sounding.real else "U")
        self._sounding, self._dtype, self._memory = sounding, dtype, memory
        self._noise_var, self._prior = None if noise_var is None else float(noise_var), prior
        self.state: dict[Any, Any] = {}
        self._states: dict[str, dict[Any, Any]] = {}  # By method. A stream puts its own here.

    @property
    def pdsch(self) -> Any:
        """A slot's `Pdsch`, as the check of its signal left it; None for a plain grid."""
        return getattr(self._sounding, "_pdsch", None)

    @property
    def observed(self) -> NDArray[Any]:
        """Noisy samples of the channel (symbol, subcarrier, rx, layer); despread DM-RS for an NR slot."""
        return self._sounding.raw()[0]

    @property
    def pilots(self) -> NDArray[np.bool_]:
        """The (symbol, subcarrier) cells of `observed` that hold a sample."""
        return self._sounding.raw()[1]

    @property
    def noise_var(self) -> float:
        """The noise variance of a sample of `observed`."""
        return self.input_noise / self._sounding.raw()[2]

    @property
    def prior(self) -> Prior:
        """The covariance of a channel entry."""
        if self._prior is not None:
            return self._prior
        time, freq = axes(self._statistics.prior)
        return Prior.from_lags(time.values * self._statistics.power * self._sounding.unit**2, freq.values)

    def solve(self, method: str = "auto", *, stride: tuple[int, int] = (1, 1), **options: Any) -> Estimate:
        """The estimate of a built-in or registered method, on every stride-th symbol and subcarrier."""
        stride = whole_pair("stride", stride)
        if not isinstance(method, str) or method not in method_names.method_names():
            raise InputError(
                f"method must be one of {', '.join(method_names.method_names())}, not {method!r}"
            )
        check_options(method, options)
        if method in method_names.registered:
            return self._solve_registered(method, stride, options)
        # With ready-made filters, the paper's methods call BLAS too little for its threads to matter.
        ready = None not in (self._noise_var, self._prior) and method not in ("auto", "global")
        with nullcontext() if ready else one_blas_thread:
            return self._solve_built_in(method, stride, options)

    def _solve_built_in(self, method: str, stride: tuple[int, int], options: dict[str, Any]) -> Estimate:
        model, mixing = self._model(method == "auto")
        if method == "auto":
            solution = auto(model, **options)
        elif model.sites.tiling.tied or method == "global":
            solution = synchronize(model, **options if method == "global" else {})
        else:
            solution = model.single if len(model.z) == 1 else _METHODS[method](model, **options)
        if method not in ("auto", "single") and model.contradicts(solution):
            warnings.warn(_CONTRADICTED.format(method), ModelWarning, stacklevel=4)
        return self._estimate(method, model, mixing, model.without_guesses(solution), stride)

    @cached_property
    def _statistics(self) -> Statistics:
        if self._noise_var is not None and self._prior is not None:
            return told(self._sounding, self._noise_var, self._prior)
        statistics = learn(self._sounding, self._noise_var, self._prior)
        if not statistics.findings["signal"]:
            if self._sounding.signal_seen is None:
                warnings.warn(NO_SIGNAL, ModelWarning, stacklevel=1)
            self._memory = None
        return statistics if self._memory is None else self._memory.recall(statistics)

    @property
    def disturbed_prgs(self) -> NDArray[np.int64]:
        """The PRGs that count less for being far noisier than the others. A wideband one has tiles."""
        excess = self._statistics.excess
        return np.flatnonzero([] if excess is None else excess > 1)

    @property
    def worst_snr(self) -> float:
        """The channel's power over the noise variance in the noisiest PRG."""
        statistics = self._statistics
        return (
            statistics.power
            / statistics.noise.mean()
            / np.max(1 if statistics.excess is None else statistics.excess)
        )

    @property
    def prg_of_rb(self) -> NDArray[np.int64]:
        """(RB,) the PRG that each RB of a slot lies in, or its tile of a wideband one."""
        tiling, width = self._sounding.tiling, self._sounding.shape[1]
        return (np.arange(0, width, width // self.pdsch.n_rb) + tiling.offset) // tiling.prg[1]

    @property
    def input_noise(self) -> float:
        """The noise variance of an input sample, as given or learned."""
        if self._noise_var is not None:
            return self._noise_var
        noise = self._statistics.noise.tolist()
        return sum(noise) / len(noise) * self._sounding.unit**2

    @cached_property
    def _plan(self) -> Any:
        statistics, sounding = self._statistics, self._sounding
        key = sounding.key, sounding.shape, statistics.level
        return planned(
            statistics.prior,
            key,
            lambda: sounding.plan(statistics.prior, 2.0**statistics.level, self._prior is None),
        )

    def _model(self, correlate_antennas: bool) -> tuple[Model, Antennas]:
        statistics, sounding, plan = self._statistics, self._sounding, self._plan
        projected, sites, power = sounding.project(plan), plan.sites, plan.power
        share = np.ones(len(projected), np.float32)
        if statistics.excess is not None:
            share, sites = (1 / statistics.excess).astype(np.float32), sites.disturbed(statistics.excess)
            projected, power = projected * np.sqrt(share)[:, None, None], power * share[:, None]
        if correlate_antennas:
            mixing = antennas.correlated(statistics.noise, statistics.power, projected, power)
        else:
            mixing = antennas.independent(statistics.noise, statistics.power)
        z = sounding.reduce(plan, projected, mixing, share)
        if not abs(np.vdot(z, z)) < _MOST_ENERGY:
            raise InputError(
                "the samples are vastly stronger than prior and noise_var allow; check their units"
            )
        scales = (plan.modes[:, None] * mixing.snr).ravel()
        learned = self._prior is None
        traits = self.group, sounding.real, len(mixing.snr), learned, sounding.first_prg
        return Model(sites, z, scales, *traits), mixing

    def _estimate(
        self, method: str, model: Model, mixing: Antennas, solution: Solution, stride: tuple[int, int]
    ) -> Estimate:
        sounding, plan, tiling = self._sounding, self._plan, model.sites.tiling
        channel = sounding.expand(plan, kernels.unmix_antennas(solution.coefficients, mixing.unmix), stride)
        if sounding.unit != 1:
            channel = (channel * np.array([sounding.unit])).astype(self._dtype)

        def error_map() -> NDArray[np.float64]:
            weights = np.mean(abs(mixing.unmix).astype(float) ** 2, axis=1) * sounding.unit**2
            variance = model.calibrated(solution).reshape(*model.z.shape[:2], -1, len(weights)) @ weights
            return sounding.error_map(plan, variance, mixing.snr @ weights)[:: stride[0], :: stride[1]]

        def relative() -> Relative:
            found = {} if tiling.tied else found_poses(model, solution)
            return {pair: pose.real if sounding.real else pose for pair, pose in found.items()}

        report = solution.report | self._statistics.report
        if self._statistics.excess is not None:
            report["disturbed_prgs"] = len(self.disturbed_prgs)
        grid = (1, 1) if tiling.tied else tiling.grid
        channel = np.ascontiguousarray(channel, self._dtype)
        estimate = Estimate(channel, self.input_noise, method, report, grid, error_map, relative)
        if self.pdsch is not None and has_noise_map(estimate.noise_var):
            estimate.noise_map = self._noise_map(estimate.noise_var)
            estimate.error_by_antenna = _error_by_antenna(plan.sites.gain, solution.variance, mixing)
        return estimate

    def _noise_map(self, noise_var: float) -> NDArray[np.float32]:
        """A slot's noise variance (RB, rx), whose mean over the antennas of an undisturbed RB is given."""
        noise, excess = self._statistics.noise, self._statistics.excess
        noise_map = np.empty((self.pdsch.n_rb, len(noise)), np.float32)
        noise_map[:] = noise * (noise_var * len(noise) / sum(noise.tolist()))
        if excess is not None:
            noise_map *= excess[self.prg_of_rb, None]
        return noise_map

    def _solve_registered(self, method: str, stride: tuple[int, int], options: dict[str, Any]) -> Estimate:
        """A user's method. What it does not state is reported as `single` finds it."""
        if missing := [name for name in _options(method).required if name not in options]:
            raise InputError(f"method {method!r} needs the option {missing[0]!r}")
        caller, self.state = self.state, self._states.setdefault(method, {})
        try:
            returned = method_names.registered[method](self, **options)
        finally:
            self.state = caller
        channel, error = _checked_result(method, returned, self._sounding.shape)
        estimate, cells = self.solve("single", stride=stride), np.s_[:: stride[0], :: stride[1]]
        # Copies, since the method may keep its arrays, and a slot's repairs are undone in place.
        estimate.channel, estimate.method = channel[cells].copy(), method
        if error is not None:
            errors = error[cells].astype(float)
            estimate._error_map = lambda: errors
        return estimate


def _error_by_antenna(gain: NDArray[Any], variance: NDArray[Any], mixing: Antennas) -> NDArray[np.float32]:
    """Each antenna's error at the pilots over the mean: (rx,).

    `gain` is (PRG, coefficient) and `variance` (PRG, coefficient, column), as in `Model` and `Solution`.
    """
    by_column = np.square(gain).ravel().dot(variance.reshape(gain.size, -1))
    by_mode = by_column.reshape(-1, len(mixing.snr)).dot(np.square(abs(mixing.unmix), dtype=float))
    errors = np.add.reduce(by_mode, initial=1e-300)
    return (errors / (sum(errors.tolist()) / len(errors))).astype(np.float32)


def _checked_result(
    method: str, returned: Any, shape: tuple[int, ...]
) -> tuple[NDArray[Any], NDArray[Any] | None]:
    """The channel that a user's method returned, and its error (symbol, subcarrier) if it gave one."""
    # A channel of two symbols can be a tuple too.
    paired = isinstance(returned, tuple) and len(returned) == 2 and _array(returned[0]).ndim != 3
    channel, error = (_array(returned[0]), returned[1]) if paired else (_array(returned), None)
    if channel.shape != shape or channel.dtype.kind not in "fc" or not np.isfinite(channel).all():
        raise InputError(
            f"method {method!r} must return finite numbers of shape {shape}, alone or as (channel, error), "
            f"not {channel.dtype} of shape {channel.shape}"
        )
    if error is None:
        return channel, None
    error, name = _array(error), f"the error of method {method!r}"
    if error.shape not in ((), shape[:2]) or error.dtype.kind not in "iuf":
        raise InputError(
            f"{name} must be a real variance, or one for each (symbol, subcarrier) in the shape {shape[:2]}, "
            f"not {error.dtype} of shape {error.shape}"
        )
    if not (error.min() >= 0 and error.max() < np.inf):
        worst = error.max() if error.min() >= 0 else error.min()
        raise InputError(f"{name} must be finite and at least 0, not {worst}")
    return channel, np.broadcast_to(error, shape[:2])


def _array(value: Any) -> NDArray[Any]:
    """`value` as an array, of objects if its parts differ in shape."""
    try:
        return np.asarray(value)
    except ValueError:
        return np.empty(len(value), object)


NO_SIGNAL = (
    "the pilots show no channel above the noise. If there is a signal, check the pilots' configuration: "
    "for a slot, n_id, n_scid, slot, first_rb and dmrs_symbols."
)
_CONTRADICTED = (
    "the data contradicts the model of method {!r}, which does worse here than 'single'. The usual cause is "
    "fewer layers than transmit antennas, or a wrong prior or noise_var. Use method='auto'."
)


class _Options(NamedTuple):
    """The options that a method names, those without a default, and whether it takes any other too."""

    names: tuple[str, ...]
    required: tuple[str, ...]
    takes_any: bool


def _options(method: str) -> _Options:
    function = method_names.registered.get(method) or _METHODS[method]
    # Only a plain function is sure to be hashable.
    return _cached_options(function) if inspect.isfunction(function) else _options_of(function)


def _options_of(function: Callable[..., Any]) -> _Options:
    try:
        parameters = list(inspect.signature(function, follow_wrapped=False).parameters.values())
    except ValueError:  # Compiled code may state no signature.
        return _Options((), (), True)
    named = [each for each in parameters[1:] if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)]
    return _Options(
        tuple(each.name for each in named),
        tuple(each.name for each in named if each.default is each.empty),
        any(each.kind == each.VAR_KEYWORD for each in parameters),
    )


_cached_options = lru_cache(_options_of)
