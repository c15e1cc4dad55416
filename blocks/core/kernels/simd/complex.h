// Complex numbers whose parts are scalars or vectors. They lie in memory like std::complex, whose product
// checks for infinities and whose parts cannot be vectors.
#pragma once

namespace prgsync {

template <class T>
struct Complex {
    T re, im;
};

using c64 = Complex<float>;
using c128 = Complex<double>;

// Small functions that must vanish into their caller, so that vectors stay in registers.
#define PRGSYNC_INLINE inline __attribute__((always_inline))

// In these, either side may be a scalar and the other a vector. Precisions do not mix: see `cast`.
template <class A, class B>
PRGSYNC_INLINE auto operator+(Complex<A> a, Complex<B> b) {
    return Complex<decltype(a.re + b.re)>{a.re + b.re, a.im + b.im};
}
template <class A, class B>
PRGSYNC_INLINE auto operator-(Complex<A> a, Complex<B> b) {
    return Complex<decltype(a.re - b.re)>{a.re - b.re, a.im - b.im};
}
template <class A, class B>
PRGSYNC_INLINE auto operator*(Complex<A> a, Complex<B> b) {
    return Complex<decltype(a.re * b.re)>{a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}
template <class A, class Real>
PRGSYNC_INLINE auto operator*(Complex<A> a, Real b) {
    return Complex<decltype(a.re * b)>{a.re * b, a.im * b};
}
template <class T>
PRGSYNC_INLINE Complex<T> operator-(Complex<T> a) {
    return {-a.re, -a.im};
}
template <class T, class Other>
PRGSYNC_INLINE void operator+=(Complex<T>& a, Other b) {
    a = a + b;
}
template <class T, class Other>
PRGSYNC_INLINE void operator-=(Complex<T>& a, Other b) {
    a = a - b;
}
template <class T, class Other>
PRGSYNC_INLINE void operator*=(Complex<T>& a, Other b) {
    a = a * b;
}

template <class T>
PRGSYNC_INLINE Complex<T> conj(Complex<T> a) {
    return {a.re, -a.im};
}

PRGSYNC_INLINE double& real(double& a) { return a; }
PRGSYNC_INLINE double& real(c128& a) { return a.re; }

// |a|^2.
template <class T>
PRGSYNC_INLINE T abs2(Complex<T> a) {
    return a.re * a.re + a.im * a.im;
}

// Re(conj(a) b).
template <class A, class B>
PRGSYNC_INLINE auto dot(Complex<A> a, Complex<B> b) {
    return a.re * b.re + a.im * b.im;
}

// total += a b, in four fused multiply-adds. With `+=` it takes six instructions.
template <class T, class A, class B>
PRGSYNC_INLINE void add_product(Complex<T>& total, Complex<A> a, Complex<B> b) {
    total = {total.re + a.re * b.re - a.im * b.im, total.im + a.re * b.im + a.im * b.re};
}

// total += conj(a) b, likewise.
template <class T, class A, class B>
PRGSYNC_INLINE void add_conj_product(Complex<T>& total, Complex<A> a, Complex<B> b) {
    total = {total.re + a.re * b.re + a.im * b.im, total.im + a.re * b.im - a.im * b.re};
}

// A scalar in another precision.
template <class To, class From>
PRGSYNC_INLINE Complex<To> cast(Complex<From> a) {
    return {To(a.re), To(a.im)};
}

}  // namespace prgsync
