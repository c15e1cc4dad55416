#include "kernels/simd/products.h"

namespace prgsync {
namespace {

// Rows of the result that share each load of the right factor. Four keep both multipliers busy.
constexpr Size STRIP = 4;

template <Size Rows, bool Conjugate, class T>
void multiply_strip(const Factor<T>& a, Size first, In<Lanes, 2> b, Span<Lanes, 2> out) {
    const Size columns = b.shape[1], row_step = a.row_step, inner_step = a.inner_step, inner = a.inner;
    for (Size c = 0; c < columns; ++c) {
        Lanes totals[Rows] = {};
        const T* left = a.data + first * row_step;
        for (Size k = 0; k < inner; ++k) {
            const Lanes right = b(k, c);
#pragma GCC unroll 4
            for (Size i = 0; i < Rows; ++i) {
                const T entry = left[i * row_step + k * inner_step];
                Conjugate ? add_conj_product(totals[i], entry, right) : add_product(totals[i], entry, right);
            }
        }
#pragma GCC unroll 4
        for (Size i = 0; i < Rows; ++i) out(first + i, c) = totals[i];
    }
}

template <bool Conjugate, class T>
void multiply_lanes(const Factor<T>& a, In<Lanes, 2> b, Span<Lanes, 2> out) {
    PRGSYNC_ASSERT(b.len() == a.inner && out.has_shape(a.rows, b.shape[1]));
    Size i = 0;
    for (; i + STRIP <= a.rows; i += STRIP) multiply_strip<STRIP, Conjugate>(a, i, b, out);
    if (i + 2 <= a.rows) multiply_strip<2, Conjugate>(a, i, b, out), i += 2;
    if (i < a.rows) multiply_strip<1, Conjugate>(a, i, b, out);
}

// The lanes hold a run of b's row as it lies in memory. The last run and strip overlap those before them.
template <class T>
void multiply_runs(const Factor<Complex<T>>& a, In<Complex<T>, 2> b, Span<Complex<T>, 2> out) {
    PRGSYNC_ASSERT(b.len() == a.inner && out.has_shape(a.rows, b.shape[1]));
    constexpr Size run = WIDTH<T> / 2;
    const Size columns = b.shape[1];
    const T sign = a.conjugate ? -1 : 1;
    if (columns < run) {
        out.clear();
        for (Size i = 0; i < a.rows; ++i) {
            for (Size k = 0; k < a.inner; ++k) {
                const Complex<T> entry = a.data[i * a.row_step + k * a.inner_step];
                for (Size c = 0; c < columns; ++c)
                    add_product(out(i, c), Complex<T>{entry.re, sign * entry.im}, b(k, c));
            }
        }
        return;
    }
    for (Size first = 0; first < a.rows; first += STRIP) {
        Size rows[STRIP];
        for (Size i = 0; i < STRIP; ++i) rows[i] = min(first + i, a.rows - 1);
        for (Size next = 0; next < columns; next += run) {
            const Size c = min(next, columns - run);
            Vector<T> by_real[STRIP] = {}, by_imaginary[STRIP] = {};
            for (Size k = 0; k < a.inner; ++k) {
                const Vector<T> right = load(reals(&b(k, c)));
#pragma GCC unroll 4
                for (Size i = 0; i < STRIP; ++i) {
                    const Complex<T>& entry = a.data[rows[i] * a.row_step + k * a.inner_step];
                    by_real[i] += right * entry.re, by_imaginary[i] += right * entry.im;
                }
            }
#pragma GCC unroll 4
            for (Size i = 0; i < STRIP; ++i)
                store(reals(&out(rows[i], c)), by_real[i] + times_j(by_imaginary[i]) * sign);
        }
    }
}

}  // namespace

void write_adjoint(In<c128, 2> matrix, Span<c128, 2> out) {
    for (Size i = 0; i < matrix.len(); ++i) {
        for (Size j = 0; j < matrix.shape[1]; ++j) out(j, i) = conj(matrix(i, j));
    }
}

void multiply(Factor<c64> a, In<c64, 2> b, Span<c64, 2> out) { multiply_runs<float>(a, b, out); }
void multiply(Factor<c128> a, In<c128, 2> b, Span<c128, 2> out) { multiply_runs<double>(a, b, out); }
void multiply(Factor<c64> a, In<Lanes, 2> b, Span<Lanes, 2> out) {
    a.conjugate ? multiply_lanes<true>(a, b, out) : multiply_lanes<false>(a, b, out);
}
void multiply(Factor<Lanes> a, In<Lanes, 2> b, Span<Lanes, 2> out) {
    a.conjugate ? multiply_lanes<true>(a, b, out) : multiply_lanes<false>(a, b, out);
}

}  // namespace prgsync
