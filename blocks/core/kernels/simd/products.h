// Matrix products for the kernels' own use.
#pragma once

#include "kernels/simd/lanes.h"

namespace prgsync {

// The left factor of a product, which may be transposed or conjugated without being moved.
template <class T>
struct Factor {
    const T* data;
    Size rows, inner, row_step, inner_step;
    bool conjugate;

    Factor transposed() const { return {data, inner, rows, inner_step, row_step, conjugate}; }
    Factor adjoint() const { return {data, inner, rows, inner_step, row_step, !conjugate}; }
};

template <class T>
Factor<std::remove_const_t<T>> factor(Span<T, 2> matrix) {
    return {matrix.data, matrix.shape[0], matrix.shape[1], matrix.shape[1], 1, false};
}

// out = a b. The result must not overlap a factor.
void multiply(Factor<c64> a, In<c64, 2> b, Span<c64, 2> out);
void multiply(Factor<c128> a, In<c128, 2> b, Span<c128, 2> out);
// The same in every lane, with one `a` for all or one for each.
void multiply(Factor<c64> a, In<Lanes, 2> b, Span<Lanes, 2> out);
void multiply(Factor<Lanes> a, In<Lanes, 2> b, Span<Lanes, 2> out);

template <class T>
PRGSYNC_INLINE const T* reals(const Complex<T>* numbers) {
    return reinterpret_cast<const T*>(numbers);
}
template <class T>
PRGSYNC_INLINE T* reals(Complex<T>* numbers) {
    return reinterpret_cast<T*>(numbers);
}

// y += a x, over n entries.
template <class T>
PRGSYNC_INLINE void add_scaled(Complex<T>* y, Complex<T> a, const Complex<T>* x, Size n) {
    Size e = 0;
    for (; e + WIDTH<T> / 2 <= n; e += WIDTH<T> / 2) {
        const Vector<T> part = load(reals(x + e));
        store(reals(y + e), load(reals(y + e)) + part * a.re + times_j(part) * a.im);
    }
    for (; e < n; ++e) add_product(y[e], a, x[e]);
}

template <class T, class = std::enable_if_t<std::is_floating_point_v<T>>>
PRGSYNC_INLINE void add_scaled(T* y, T a, const T* x, Size n) {
#pragma omp simd
    for (Size e = 0; e < n; ++e) y[e] += a * x[e];
}

// Inverts a real or complex positive definite matrix in place, by Gauss-Jordan steps, which need no pivoting
// here. Returns its log-determinant.
template <class T>
double invert(Span<T, 2> matrix) {
    const Size n = matrix.len();
    double log_det = 0;
    for (Size p = 0; p < n; ++p) {
        const double pivot = max(real(matrix(p, p)), 1e-300), inverse = 1 / pivot;
        log_det += __builtin_log(pivot);
        matrix(p, p) = {}, real(matrix(p, p)) = 1;
        for (T& entry : matrix[p]) entry *= inverse;
        for (Size i = 0; i < n; ++i) {
            if (i == p) continue;
            const T share = -matrix(i, p);
            add_scaled(matrix[i].data, share, matrix[p].data, n);
            matrix(i, p) = share * inverse;
        }
    }
    return log_det;
}

// out = matrix^H.
void write_adjoint(In<c128, 2> matrix, Span<c128, 2> out);

// The sum of |a - scale b|^2 over n entries.
PRGSYNC_INLINE float distance2(const c64* a, float scale, const c64* b, Size n) {
    Floats squares{};
    Size e = 0;
    for (; e + LANES / 2 <= n; e += LANES / 2) {
        const Floats difference = load(reals(a + e)) - load(reals(b + e)) * scale;
        squares += difference * difference;
    }
    float total = lane_sum(squares);
    for (; e < n; ++e) total += abs2(a[e] - b[e] * scale);
    return total;
}

}  // namespace prgsync
