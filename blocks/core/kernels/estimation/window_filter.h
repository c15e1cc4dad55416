// The filter of the windows on batches, for the kernels' own use.
#pragma once

#include "kernels/estimation/alignment.h"
#include "kernels/simd/batch.h"

namespace prgsync {

enum class Filtered {
    estimate,  // E[c | Y], blended by the windows' weights.
    residual,  // K Y, blended likewise.
    gradient,  // K Y, summed over the windows.
};

// Filters Y, a batch of (coefficient * column, layer) for `count` PRGs. For K Y, it also returns the sum over
// the windows of tr(Y^H K Y).
std::pair<Batch, double> apply_filter(BatchIn aligned, Size count, In<double> scales,
                                      const WindowFilter& filter, Filtered wanted);

}  // namespace prgsync
