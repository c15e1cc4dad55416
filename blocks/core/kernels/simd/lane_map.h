// A banded matrix from the items of one batch to those of another, such as from tiles to modes.
#pragma once

#include <vector>

#include "kernels/simd/batch.h"

namespace prgsync {

// A batch (block, row, column) holds item i in lane i % LANES of block i / LANES. Then
// out(item, row, c) = the sum over (source, j) of entry(item, row, source, j) in(source, j, c).
// The lanes run over the items of `out`, so neither batch is ever transposed.
class LaneMap {
  public:
    // `reach(item)` gives the first source of an item and the one past its last. Neither may ever fall.
    template <class Reach, class Entry>
    LaneMap(Size items, Size rows, Size source_rows, Size columns, Reach reach, Entry entry)
        : rows_(rows), columns_(columns), terms_{0} {
        for (Size first = 0; first < items; first += LANES) {
            for (Size i = reach(first).first; i < reach(min(first + LANES, items) - 1).second; ++i) {
                for (Size j = 0; j < source_rows; ++j)
                    places_.push_back((i / LANES * source_rows + j) * columns * 2 * LANES + i % LANES);
            }
            terms_.push_back(Size(places_.size()));
        }
        weights_ = zeros<Lanes>(terms_.back() * rows);
        for (Size item = 0; item < items; ++item) {
            const Size block = item / LANES, count = terms_[block + 1] - terms_[block];
            const Size lowest = reach(block * LANES).first;
            for (Size i = reach(item).first; i < reach(item).second; ++i) {
                for (Size row = 0; row < rows; ++row) {
                    Lanes* own = &weights_[terms_[block] * rows + row * count + (i - lowest) * source_rows];
                    for (Size j = 0; j < source_rows; ++j)
                        set_lane(own[j], item % LANES, entry(item, row, i, j));
                }
            }
        }
    }

    // Writes one block of `out`.
    void apply(BatchIn in, Size block, Span<Lanes, 3> out) const;

  private:
    Size rows_, columns_;
    std::vector<Size> terms_, places_;  // Each block's first term, and where each term's source lies.
    Array<Lanes> weights_;
};

}  // namespace prgsync
