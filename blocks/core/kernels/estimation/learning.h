// The loops that learn the noise and the prior from pilots. `prgsync.sync.learning` has the models.
//
// The samples of a pattern of pilots are (pilot, group, rx), and `prgs` (group,) says where each group lies.
#pragma once

#include <tuple>

#include "kernels/simd/span.h"

namespace prgsync {

// The sum of w y y^H (pilot, pilot) with w from `weights` (PRG, rx), and how many w are above 0.
std::pair<Array<c128, 2>, Size> pilot_moments(In<c64, 3> samples, In<Size> prgs, In<double, 2> weights);

// Adds |filter y|^2 to `energy` (PRG, rx), and tr(filter) to `expected` (PRG,), for each group.
void add_residuals(In<c128, 2> filter, In<c64, 3> samples, In<Size> prgs, Span<double, 2> energy,
                   Span<double> expected);

// From those sums, each antenna's relative noise level (rx,) and each PRG's excess (PRG,), a power of two.
// They are 1 unless plainly otherwise, and the levels always are without `by_antenna`.
std::pair<Array<double>, Array<double>> noise_profile(In<double, 2> energy, In<double> expected,
                                                      bool by_antenna);

// The lower median of the values above 0, or 0.
double positive_median(In<double> values);

// Patterns with these numbers of pilots in each mode. The `sums` of y y^H (mode * pilot, mode * pilot) over
// `counts` samples are laid end to end. An entry is one of a (pilot, pilot) matrix for each pattern and mode,
// likewise laid end to end, and `gram` holds the inner products of what was sent for each entry.
struct PilotSums {
    In<Size> sizes;
    In<double> counts;
    In<c128> sums;
    In<double> gram;
};

// Bumps of power along one axis.
struct Bumps {
    In<c128, 2> table;  // (lag, bump) their correlations at lags 0, 1, ...
    In<double> start;   // Their first weights.
    In<Size> lags;      // The distinct lags between pilots.
    In<Size> index;     // Each entry's place in `lags`.
    // Unless `step` is 0, the bumps are moved to the mean frequency that the `neighbours` show: the entries
    // whose lag is `step`. It is at least `lowest` / `step`.
    In<Size> neighbours;
    Size step;
    double lowest;
};

// The correlation of bumps (lag, bump) with these weights, moved to the frequency `mean`.
Array<c128> mix_bumps(In<c128, 2> table, In<double> weights, double mean);

// An axis' weights, and its mean frequency.
using FittedAxis = std::pair<Array<double>, double>;

// Fits C = time * freq * gram + noise I to each mode, where the modes are the columns of the unitary `turn`.
// A `known_noise` above 0 stays fixed, and none is below the power over `max_snr`. Returns both axes, the
// noise, noise C^-1 laid out like the sums, the log-likelihood over that of white noise, and the signal's
// energy over the noise.
std::tuple<FittedAxis, FittedAxis, double, Array<c128>, double, double> fit_bumps(
    PilotSums data, In<c128, 2> turn, Bumps time, Bumps freq, double known_noise, double max_snr);

// z in one frame, unsmoothed: basis (c + (z - g c) g / (g^2 + blind)) R in each PRG, as
// (PRG, cell, column * layer) for the chosen `columns`. `basis` is (kind, cell, coefficient), and `blind` is
// `least` times the power of a coefficient's column in it.
Array<c64, 3> unsmoothed_cells(In<c64, 4> z, In<c64, 4> c, In<double, 2> gain, In<c64, 3> rotations,
                               In<Size> columns, In<c128, 3> basis, In<Size> kinds, double least);

// The mean power of the rows of a DFT (row, frequency) that is oversampled `step` times, under a Hann window.
Array<double> tapered_power(In<c128, 2> spectrum, Size step);

// Sparse Bayesian learning of the `powers` of rising `paths`, in so many `rounds`. Each sets a power p to
// mean |m|^2 / (1 - v / p), from the posterior mean m and variance v of the path's gain, and drops the paths
// not above `faint`. `matched` (path, snapshot) is each path's inner product with the data in unit noise, and
// paths n apart have the inner product products[n]. Returns the power at each of `products`.
Array<double> learn_paths(In<double> products, In<Size> paths, In<double> powers, In<c128, 2> matched,
                          Size rounds, double faint);

}  // namespace prgsync
