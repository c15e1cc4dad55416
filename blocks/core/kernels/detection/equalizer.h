// The unbiased LMMSE equalizer: x = diag(G H)^-1 G y, with G = (H^H H + variance I)^-1 H^H.
#pragma once

#include "kernels/simd/span.h"

namespace prgsync {

// From y (cell, rx) and H (cell, rx, layer): x (cell, layer), which is 0 where `wanted` (cell) is false, and
// the sum of the wanted entries' error variances. A layer that the channel does not carry comes out as 0, and
// counts as an error of 1.
template <class T>
std::pair<Array<Complex<T>, 2>, double> equalize(In<Complex<T>, 2> received, In<Complex<T>, 3> channel,
                                                 In<bool> wanted, double variance);

}  // namespace prgsync
