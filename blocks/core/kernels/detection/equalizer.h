// The unbiased LMMSE equalizer: x = diag(G H)^-1 G y, with G = (H^H S^-1 H + I)^-1 H^H S^-1. The diagonal S
// holds the variance of what disturbs each antenna.
#pragma once

#include <tuple>

#include "kernels/simd/span.h"

namespace prgsync {

// From y (cell, rx) and H (cell, rx, layer): x (cell, layer), which is 0 where `wanted` (cell) is false; the
// entries' error variances (layer, cell), which are 0 there too, or (layer, 0) without `each`; and their sum.
// A layer that the channel does not carry comes out as 0. Its variance is huge, and counts as 1 in the sum.
// The sum is NaN if a wanted y or H is not finite.
//
// The cells are rows of equal length, laid end to end. With `noise` (rx, column), `error` (column) or (cell),
// and `shares` (rx), antenna r of a cell has S = noise(r, column) + error * shares(r).
template <class T>
std::tuple<Array<Complex<T>, 2>, Array<T, 2>, double> equalize_whitened(In<Complex<T>, 2> received,
                                                                        In<Complex<T>, 3> channel,
                                                                        In<bool> wanted, In<double, 2> noise,
                                                                        In<double> error, In<double> shares,
                                                                        bool each);

// x and that sum, for S = variance I.
template <class T>
std::pair<Array<Complex<T>, 2>, double> equalize(In<Complex<T>, 2> received, In<Complex<T>, 3> channel,
                                                 In<bool> wanted, double variance) {
    auto noise = zeros<double>(channel.shape[1], wanted.len()), none = zeros<double>(1, noise.size());
    for (double& entry : noise) entry = variance;
    auto [symbols, _, sum] =
        equalize_whitened<T>(received, channel, wanted, noise, none[0].slice(0, wanted.len()),
                             none[0].slice(0, noise.len()), false);
    return {std::move(symbols), sum};
}

}  // namespace prgsync
