#include "kernels/simd/batch.h"

namespace prgsync {
namespace {

template <class T>
Span<T, 2> as_rows(Span<T, 3> matrices) {
    return matrices.reshape(matrices.len(), matrices.shape[1] * matrices.shape[2]);
}

// The numbers of a block's matrices, and how many of `count` it holds.
struct Block {
    Block(Size block, Size count) : used(min(LANES, count - block * LANES)) {
        for (Size i = 0; i < LANES; ++i) rows[i] = block * LANES + i;
    }
    Size rows[LANES], used;
};

}  // namespace

Batch pack(In<c64, 3> matrices) {
    Batch out(ceil_div(matrices.len(), LANES), matrices.shape[1], matrices.shape[2]);
    for (Size n = 0; n < out.len(); ++n) {
        const Block block(n, matrices.len());
        gather(as_rows(matrices), block.rows, block.used, out[n].data);
    }
    return out;
}

Batch pack(In<c64, 3> matrices, In<Size> chosen) {
    Batch out(ceil_div(chosen.len(), LANES), matrices.shape[1], matrices.shape[2]);
    for (Size n = 0; n < out.len(); ++n) {
        gather(as_rows(matrices), &chosen[n * LANES], Block(n, chosen.len()).used, out[n].data);
    }
    return out;
}

void unpack(BatchIn batch, Span<c64, 3> out) {
    PRGSYNC_ASSERT(as_rows(batch).has_shape(ceil_div(out.len(), LANES), as_rows(out).shape[1]));
    for (Size n = 0; n < batch.len(); ++n) {
        const Block block(n, out.len());
        scatter(batch[n].data, block.rows, block.used, as_rows(out));
    }
}

Array<c64, 3> unpack(BatchIn batch, Size count) {
    Array<c64, 3> out(count, batch.shape[1], batch.shape[2]);
    unpack(batch, out);
    return out;
}

void add_unpacked(BatchIn batch, In<Size> chosen, In<float> weights, Span<c64, 3> out) {
    const Size entries = as_rows(out).shape[1];
    Array<c64, 2> rows(LANES, entries);
    for (Size n = 0; n < batch.len(); ++n) {
        const Block block(0, chosen.len() - n * LANES);
        scatter(batch[n].data, block.rows, block.used, rows);
        for (Size i = 0; i < block.used; ++i) {
            add_scaled(out[chosen[n * LANES + i]].data, c64{weights[n * LANES + i], 0}, rows[i].data,
                       entries);
        }
    }
}

Array<Floats, 2> pack(In<float, 2> rows) {
    auto out = zeros<Floats>(ceil_div(rows.len(), LANES), rows.shape[1]);
    for (Size i = 0; i < rows.len(); ++i) {
        float* target = reinterpret_cast<float*>(out[i / LANES].data) + i % LANES;
        for (Size e = 0; e < rows.shape[1]; ++e) target[e * LANES] = rows(i, e);
    }
    return out;
}

Batch identity(Size blocks, Size d) {
    Batch out = zeros<Lanes>(blocks, d, d);
    for (Size n = 0; n < blocks; ++n) {
        for (Size i = 0; i < d; ++i) out(n, i, i).re = splat(1.f);
    }
    return out;
}

Batch adjoint(BatchIn a) {
    Batch out(a.len(), a.shape[2], a.shape[1]);
    for (Size n = 0; n < a.len(); ++n) {
        for (Size i = 0; i < a.shape[1]; ++i) {
            for (Size j = 0; j < a.shape[2]; ++j) out(n, j, i) = conj(a(n, i, j));
        }
    }
    return out;
}

Batch times(BatchIn a, BatchIn b) {
    Batch out(a.len(), a.shape[1], b.shape[2]);
    for (Size n = 0; n < a.len(); ++n) multiply(factor(a[n]), b[n], out[n]);
    return out;
}

Batch adjoint_times(BatchIn a, BatchIn b) {
    Batch out(a.len(), a.shape[2], b.shape[2]);
    for (Size n = 0; n < a.len(); ++n) multiply(factor(a[n]).adjoint(), b[n], out[n]);
    return out;
}

void accumulate(Span<Lanes, 3> total, BatchIn term, double weight) {
    const auto terms = term.flat();
    for (Size e = 0; e < terms.len(); ++e) total.flat()[e] += terms[e] * float(weight);
}

void scale(Span<Lanes, 3> batch, double factor) {
    for (Lanes& entry : batch) entry *= float(factor);
}

Batch sum(Batch a, BatchIn b, double weight) {
    accumulate(a, b, weight);
    return a;
}

double inner(BatchIn a, BatchIn b) {
    Floats total{};
    for (Size e = 0; e < a.size(); ++e) total += dot(a.data[e], b.flat()[e]);
    return lane_sum(total);
}

void ByKind::apply(Size block, Size part, In<Lanes, 2> x, Span<Lanes, 2> out) {
    const auto [kinds, parts, rows, columns] = matrices_.shape;
    const Size *own = &kinds_[block * LANES], used = Block(block, kinds_.len()).used;
    bool alike = true;
    for (Size i = 1; i < used; ++i) alike &= own[i] == own[0];
    if (alike) return multiply(factor(matrices_[own[0]][part]), x, out);
    if (!mixed_.data) mixed_ = Array<Lanes, 2>(rows, columns);
    Size chosen[LANES];
    for (Size i = 0; i < used; ++i) chosen[i] = own[i] * parts + part;
    gather(matrices_.reshape(kinds * parts, rows * columns), chosen, used, mixed_.data);
    multiply(factor(mixed_), x, out);
}

}  // namespace prgsync
