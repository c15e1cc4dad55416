#include "kernels/simd/lane_map.h"

namespace prgsync {
namespace {

template <Size Columns>
void sum_terms(const Lanes* weights, const Size* places, Size count, const float* in, Lanes* out) {
    Lanes totals[Columns] = {};
    for (Size n = 0; n < count; ++n) {
        const Lanes weight = weights[n];
        const float* source = in + places[n];
#pragma GCC unroll 8
        for (Size c = 0; c < Columns; ++c)
            add_product(totals[c], weight, c64{source[2 * c * LANES], source[(2 * c + 1) * LANES]});
    }
#pragma GCC unroll 8
    for (Size c = 0; c < Columns; ++c) out[c] = totals[c];
}

}  // namespace

void LaneMap::apply(BatchIn in, Size block, Span<Lanes, 3> out) const {
    constexpr Size widest = LANES == 16 ? 8 : 4;  // Half of the registers hold totals.
    const Size first = terms_[block], count = terms_[block + 1] - first;
    for (Size row = 0; row < rows_; ++row) {
        for (Size c = 0, step = 0; c < columns_; c += step) {
            const Size left = columns_ - c;
            step = left >= widest ? widest : left >= 4 ? 4 : left >= 2 ? 2 : 1;
            const auto sum = step == 8   ? sum_terms<8>
                             : step == 4 ? sum_terms<4>
                             : step == 2 ? sum_terms<2>
                                         : sum_terms<1>;
            sum(&weights_[first * rows_ + row * count], &places_[first], count,
                reinterpret_cast<const float*>(in.data + c), out[block].data + row * columns_ + c);
        }
    }
}

}  // namespace prgsync
