// The loops that learn the noise and the prior from pilots. `prgsync.sync.learning` has the models.
//
// The samples of a pattern of pilots are (pilot, group, rx), and `prgs` (group,) says where each group lies.
#pragma once

#include <tuple>

#include "kernels/span.h"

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

// Square matrices of these `sizes`, laid end to end: the `sums` of y y^H over `counts` samples each, and the
// inner products `gram` of what was sent.
struct PilotSums {
    In<Size> sizes;
    In<double> counts;
    In<c128> sums;
    In<double> gram;
};

// Bumps of power along one axis: their correlations (lag, bump), each matrix entry's lag, and their first
// weights.
struct Bumps {
    In<c128, 2> table;
    In<Size> index;
    In<double> start;
};

// Fits C = time * freq * gram + noise I to `groups` groups of pilots. A `known_noise` above 0 stays fixed,
// and none is below the power over `max_snr`. Returns the weights along time and frequency, the noise, noise
// C^-1 laid out like the sums, the log-likelihood over that of white noise, and the signal's energy over the
// noise.
std::tuple<Array<double>, Array<double>, double, Array<c128>, double, double> fit_bumps(
    PilotSums data, Bumps time, Bumps freq, double known_noise, double groups, double max_snr);

// The mean power of the rows of a DFT (row, frequency) that is oversampled `step` times, under a Hann window.
Array<double> tapered_power(In<c128, 2> spectrum, Size step);

// The upper triangle of I + P^(1/2) G P^(1/2), where G[i, j] = products[paths[j] - paths[i]] for rising
// `paths`.
Array<double, 2> path_precision(In<double> products, In<Size> paths, In<double> powers);

// powers * mean |m|^2 / (1 - v), where a row of `means` (path, 2 * snapshot) holds the parts of m, and v is
// the squared norm of a row of `inverse` (path, path).
Array<double> reweigh_paths(In<double> powers, In<double, 2> means, In<double, 2> inverse);

}  // namespace prgsync
