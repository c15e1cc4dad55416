// Arithmetic on many small matrices at once, one in each lane, for the kernels' own use.
#pragma once

#include "kernels/simd/products.h"
#include "kernels/simd/rotations.h"

namespace prgsync {

// (block, row, column): matrix i lies in lane i % LANES of block i / LANES. Spare lanes hold 0.
using Batch = Array<Lanes, 3>;
using BatchIn = In<Lanes, 3>;

// The batch of matrices (count, row, column), or of `matrices[chosen]`.
Batch pack(In<c64, 3> matrices);
Batch pack(In<c64, 3> matrices, In<Size> chosen);
// Writes the first out.len() matrices.
void unpack(BatchIn batch, Span<c64, 3> out);
Array<c64, 3> unpack(BatchIn batch, Size count);
// out[chosen[i]] += weights[i] * (matrix i).
void add_unpacked(BatchIn batch, In<Size> chosen, In<float> weights, Span<c64, 3> out);
// Real rows (count, entry) as (block, entry).
Array<Floats, 2> pack(In<float, 2> rows);

// The same entries with that many columns to a matrix.
template <class T>
Span<T, 3> regroup(Span<T, 3> matrices, Size columns) {
    return matrices.reshape(matrices.len(), matrices.shape[1] * matrices.shape[2] / columns, columns);
}

// (count, ., ., layer) as matrices (count, ., layer).
template <class T>
Span<T, 3> by_layer(Span<T, 4> z) {
    return z.reshape(z.len(), z.shape[1] * z.shape[2], z.shape[3]);
}

Batch identity(Size blocks, Size d);
Batch adjoint(BatchIn a);
Batch times(BatchIn a, BatchIn b);
Batch adjoint_times(BatchIn a, BatchIn b);
// total += weight * term.
void accumulate(Span<Lanes, 3> total, BatchIn term, double weight = 1);
void scale(Span<Lanes, 3> batch, double factor);
// a + weight * b.
Batch sum(Batch a, BatchIn b, double weight = 1);
// The sum over the batch of Re tr(A^H B).
double inner(BatchIn a, BatchIn b);

// F = U diag(s) V^H, with s (block, d) in no order. For SO(d), U V^H has determinant 1 and one s may be
// negative. For the real groups, the imaginary part of F is ignored.
struct Svd {
    Batch u;
    Array<Floats, 2> s;
    Batch v;
};
Svd svd(BatchIn f, Group group);
// See `nearest_rotations` and `expected_rotations`.
Batch polar(BatchIn f, Group group);
Batch expected_rotation(BatchIn f, Group group);

// Multiplies each matrix of a batch by matrices that depend on its kind.
class ByKind {
  public:
    // `matrices` is (kind, part, row, column), and `kinds` has an entry for each matrix of the batch.
    ByKind(In<c64, 4> matrices, In<Size> kinds) : matrices_(matrices), kinds_(kinds) {}

    // out = matrices[kind, part] x, on one block.
    void apply(Size block, Size part, In<Lanes, 2> x, Span<Lanes, 2> out);

  private:
    In<c64, 4> matrices_;
    In<Size> kinds_;
    Array<Lanes, 2> mixed_;  // The matrices of a block of several kinds.
};

}  // namespace prgsync
