// The inner loops of the simulated link.
#pragma once

#include "kernels/simd/span.h"

namespace prgsync {

// Circular Gaussian noise by the Box-Muller transform. Each sample takes one output of the SplitMix64
// generator, counting from `start`.
void fill_noise(Span<c64> out, std::uint64_t start, float deviation);

// `count` evenly spaced amplitudes around 0, chosen by the low bits of each draw. `count` is a power of two.
void fill_levels(Span<float> out, In<std::uint8_t> draws, int count, float step);

// Gram-Schmidt on the columns of each matrix (count, row, column), in place.
void orthonormalize(Span<c128, 3> matrices);

// The sum over n of exp(2j pi (phases[i, n] + shifts_hz[i, n] times_s[t])): (t, i).
Array<c64, 2> sum_sinusoids(In<double, 2> phases, In<double, 2> shifts_hz, In<double> times_s);

// Replaces row k of each (count, row, column) and its mirror image m by (m - k, m + k), in place.
void unfold(Span<float, 3> rows);

// Returns the channel H[t] = rotation[t] sum_n weights[t, n] snapshots[n] as (symbol, subcarrier, rx, layer),
// and adds H `sent` (symbol, subcarrier, layer) to `received` (symbol, subcarrier, rx).
Array<c64, 4> propagate(In<float, 2> weights, In<c64, 4> snapshots, In<c64> rotation, In<c64, 3> sent,
                        Span<c64, 3> received);

}  // namespace prgsync
