// The second moments of a tile's state y, a linear function of its past pilots, against the true state s.
#pragma once

#include "kernels/tiles/lanes.h"

namespace prgsync {

struct Matrix {
    double at[ORDERS][ORDERS];

    double& operator()(Size i, Size j) { return at[i][j]; }
    double operator()(Size i, Size j) const { return at[i][j]; }

    template <class Entry>
    PRGSYNC_INLINE static Matrix of(Entry entry) {
        Matrix out;
#pragma GCC unroll 3
        for (Size i = 0; i < ORDERS; ++i) {
#pragma GCC unroll 3
            for (Size j = 0; j < ORDERS; ++j) out(i, j) = entry(i, j);
        }
        return out;
    }
    // Rows that are missing count as 0.
    static Matrix from(In<double, 2> rows) {
        REQUIRE(0 < rows.len() && rows.len() <= ORDERS && rows.shape[1] == ORDERS);
        return of([&](Size i, Size j) { return i < rows.len() ? rows(i, j) : 0; });
    }
    PRGSYNC_INLINE static Matrix identity(double x = 1) {
        return of([x](Size i, Size j) { return i == j ? x : 0; });
    }
    PRGSYNC_INLINE Matrix t() const {
        return of([&](Size i, Size j) { return at[j][i]; });
    }
    // v^T this v.
    PRGSYNC_INLINE double along(const double* v) const {
        double sum = 0;
#pragma GCC unroll 3
        for (Size i = 0; i < ORDERS; ++i) sum += v[i] * (at[i][0] * v[0] + at[i][1] * v[1] + at[i][2] * v[2]);
        return sum;
    }
};

PRGSYNC_INLINE Matrix operator+(const Matrix& a, const Matrix& b) {
    return Matrix::of([&](Size i, Size j) { return a(i, j) + b(i, j); });
}
PRGSYNC_INLINE Matrix operator-(const Matrix& a, const Matrix& b) {
    return Matrix::of([&](Size i, Size j) { return a(i, j) - b(i, j); });
}
PRGSYNC_INLINE Matrix operator*(const Matrix& a, double b) {
    return Matrix::of([&](Size i, Size j) { return a(i, j) * b; });
}
PRGSYNC_INLINE Matrix operator*(const Matrix& a, const Matrix& b) {
    return Matrix::of(
        [&](Size i, Size j) { return a(i, 0) * b(0, j) + a(i, 1) * b(1, j) + a(i, 2) * b(2, j); });
}

// y = s - e + n, where e is what lags behind the channel and n is white noise. s has the covariance I.
struct Errors {
    Matrix lag;    // E[e e^H].
    Matrix cross;  // E[s e^H].
    Matrix noise;  // E[n n^H].

    static Errors unknown() { return {Matrix::identity(), Matrix::identity(), {}}; }
    bool known() const { return noise(0, 0) > 0; }
    // The covariance of y without its noise.
    Matrix signal() const { return Matrix::identity() - cross - cross.t() + lag; }
};

template <class T>
auto errors_of(Span<T, 4> x) {
    using Entry = std::conditional_t<std::is_const_v<T>, const Errors, Errors>;
    REQUIRE(x.has_shape(x.len(), 3, ORDERS, ORDERS));
    return Span<Entry>{reinterpret_cast<Entry*>(x.data), {x.len()}};
}

// How well x = h y foretells a coefficient's z = h s + noise, for the design's first row h.
struct Foresight {
    Foresight(const Errors& e, const double* h)
        : whole(h[0] * h[0] + h[1] * h[1] + h[2] * h[2]),
          lag(e.lag.along(h)),
          cross(e.cross.along(h)),
          noise(e.noise.along(h)) {}

    // For a coefficient of variance `power`: 1 - a for the best prediction a x, and that one's error.
    std::pair<double, double> shrunk(double power) const {
        const double left =
            (power * (lag - cross) + noise + 1e-300) / (power * (whole - 2 * cross + lag) + noise + 1e-300);
        const double a = 1 - left;
        return {left, power * (left * left * whole + 2 * a * left * cross + a * a * lag) + a * a * noise};
    }

    // The power of x's signal over that of z's.
    double held() const { return (whole - 2 * cross + lag) / whole; }

    const double whole, lag, cross, noise;
};

// Multiplies the state by the common gain. The past cannot tell how the channel moves along the directions x,
// j x and j x (tile - centre) in which a common change was fitted, so its slopes there give way to those that
// `fresh` finds in z alone. Returns the share of the channel's directions that these are.
double take_common(In<Lanes, 5> z, Span<Lanes, 5> y, Span<Errors> errors, const Matrix& h,
                   const Matrix& fresh, const Common& common);

}  // namespace prgsync
