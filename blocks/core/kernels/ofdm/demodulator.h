// What the OFDM demodulators do to every slot. Samples are (sample, antenna).
#pragma once

#include "kernels/simd/span.h"

namespace prgsync {

// The bins (window, bin, antenna) of the FFT windows that begin at `starts`:
//
//     out[w, k] = factors[w] sum_n samples[starts[w] + n] exp(j 2 pi (offset n - k (n - shift) / N)).
//
// `twiddles` (N,) is exp(-j 2 pi n / N), and the product of the `radices` is N. `places` says where each bin
// that is wanted lies after decimation in frequency by those radices, which reverses the digits of k.
template <class T>
Array<Complex<T>, 3> transform_windows(In<Complex<T>, 2> samples, In<Size> starts, In<c128> factors,
                                       double offset, Size shift, In<Complex<T>> twiddles, In<Size> radices,
                                       In<Size> places);

// y[n + lag] y[n]* and the mean of both energies at `places` (symbol, n), as means over the antennas.
// A place outside the samples reads the nearest one.
template <class T>
std::pair<Array<c128, 2>, Array<double, 2>> lagged_products(In<Complex<T>, 2> samples, In<Size, 2> places,
                                                            Size lag);

// The sums of `receiver/timing/pilot_pairs.py` and their terms' energies, over the RBs before each:
// (scrambling * set, RB + 1, PAIR_WINDOWS). `cells` is (window, subcarrier, antenna), `tones` (CDM group,
// cell) the subcarriers within an RB, `sets` (set, CDM group) the groups that share a term, and
// `descramblers` (scrambling, RB, cell, PAIR_WINDOWS) is 0 where a cell has no partner `lag` subcarriers on.
// With fewer RBs in `descramblers`, the band is cut into parts of that many, and the last axis is (part,
// window).
constexpr Size PAIR_WINDOWS = 16;
std::pair<Array<c64, 3>, Array<float, 3>> pair_sums(In<c64, 3> cells, In<Size, 2> tones, Size lag,
                                                    In<bool, 2> sets, In<c64, 4> descramblers);

// (kind, band): the sum over the windows of each band's score beyond `chance`, from the results of
// `pair_sums`. `bands` (2, band) holds their first RBs and their ends.
Array<float, 2> band_merits(In<c64, 3> totals, In<float, 3> energies, In<Size, 2> bands, double chance);

}  // namespace prgsync
