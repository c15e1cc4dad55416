// Whether the data of a symbol are turned against the channel that the DM-RS gave for it.
#pragma once

#include "kernels/simd/span.h"

namespace prgsync {

// The square of a standard score, for cells y (cell, rx) with the channel H (cell, rx, layer), whose entries
// have these noise and error variances. Equalized square QAM x has a real, positive mean of -x^4, and a
// common phase p turns that by 4 p. Data of another kind, or too noisy to read, give a score of chance.
double twist(In<c64, 2> received, In<c64, 3> channel, double noise, double error);

}  // namespace prgsync
