// The singular value decomposition by one-sided Jacobi rotations, and what follows from it.
// These need products alone, keep real input real, and stay accurate for small singular values.
#include "kernels/simd/batch.h"

namespace prgsync {
namespace {

constexpr float NULL_COLUMN = 1e-14f;  // A column below this share of the squared norm is rounding noise.
constexpr float ORTHOGONAL = 1e-9f;    // A squared cosine that the rotation which meets it takes to rounding.
constexpr float TINY = 1e-36f;         // Keeps 0 / 0 away, just above the least normal float.
constexpr int MOST_SWEEPS = 12;        // A guard: convergence is quadratic, and ends the sweeps sooner.

PRGSYNC_INLINE Floats column_power(In<Lanes, 2> a, Size column) {
    Floats power{};
    for (Size i = 0; i < a.len(); ++i) power += abs2(a(i, column));
    return power;
}

// Makes columns p and q of a orthogonal, and turns v alike. Returns the lanes where they were far from it.
PRGSYNC_INLINE auto rotate_columns(Span<Lanes, 2> a, Span<Lanes, 2> v, Size p, Size q) {
    Floats left{}, right{};
    Lanes overlap{};
    for (Size i = 0; i < a.len(); ++i) {
        left += abs2(a(i, p)), right += abs2(a(i, q));
        add_conj_product(overlap, a(i, p), a(i, q));
    }
    // The tangent is overlap / (half +- root), with the sign of half.
    const Floats half = (right - left) * 0.5f, size = abs2(overlap), root = sqrt(half * half + size + TINY);
    const Floats base = where(half > 0, half, -half) + root, norm = 1 / sqrt(base * base + size);
    const Floats cosine = base * norm;
    const Lanes sine = overlap * where(half > 0, norm, -norm);
    const auto turn = [&](Lanes& x, Lanes& y) {
        Lanes new_x = x * cosine, new_y = y * cosine;
        add_conj_product(new_x, -sine, y), add_product(new_y, sine, x);
        x = new_x, y = new_y;
    };
    for (Size i = 0; i < a.len(); ++i) turn(a(i, p), a(i, q)), turn(v(i, p), v(i, q));
    return size > (left + NULL_COLUMN / 100) * (right + NULL_COLUMN / 100) * ORTHOGONAL;
}

// Where a column is 0, fills in the unit vector that is furthest from the other columns' span.
void complete(Span<Lanes, 2> u, Size column) {
    const Size d = u.len();
    const auto missing = column_power(u, column) < 0.5f;
    if (!any(missing)) return;
    auto best = zeros<Lanes>(d), trial = zeros<Lanes>(d);
    Floats best_size{};
    for (Size e = 0; e < d; ++e) {
        Floats size{};
        for (Size i = 0; i < d; ++i) {
            trial[i] = splat(c64{float(i == e), 0});
            for (Size j = 0; j < d; ++j) add_conj_product(trial[i], -u(e, j), u(i, j));
            size += abs2(trial[i]);
        }
        for (Size i = 0; i < d; ++i) best[i] = where(size > best_size, trial[i], best[i]);
        best_size = where(size > best_size, size, best_size);
    }
    for (Size i = 0; i < d; ++i)
        u(i, column) = where(missing, best[i] * (1 / sqrt(best_size + TINY)), u(i, column));
}

// Where det U = -1, negates the smallest singular value and its column. V has determinant 1.
void make_special(Span<Lanes, 2> u, Span<Floats> s) {
    const Size d = u.len();
    Array<Floats, 2> work(d, d);
    for (Size e = 0; e < d * d; ++e) work.data[e] = u.data[e].re;
    for (Size p = 0; p < d; ++p) {  // Givens rotations leave the determinant in the last corner.
        for (Size q = p + 1; q < d; ++q) {
            const Floats square = work(p, p) * work(p, p) + work(q, p) * work(q, p),
                         norm = 1 / sqrt(square + TINY);
            const Floats cosine = where(square > NULL_COLUMN, work(p, p) * norm, splat(1.f));
            const Floats sine = where(square > NULL_COLUMN, work(q, p) * norm, Floats{});
            for (Size j = p; j < d; ++j) {
                const Floats x = work(p, j), y = work(q, j);
                work(p, j) = cosine * x + sine * y, work(q, j) = cosine * y - sine * x;
            }
        }
    }
    Floats smallest = s[0];
    for (Floats value : s) smallest = where(value < smallest, value, smallest);
    auto pending = work(d - 1, d - 1) < 0;
    for (Size j = 0; j < d; ++j) {
        const auto flip = pending & (s[j] == smallest);
        pending &= ~flip;
        s[j] = where(flip, -s[j], s[j]);
        for (Size i = 0; i < d; ++i) u(i, j) = where(flip, -u(i, j), u(i, j));
    }
}

}  // namespace

Svd svd(BatchIn f, Group group) {
    const Size blocks = f.len(), d = f.shape[1];
    Svd out{copy(f), Array<Floats, 2>(blocks, d), identity(blocks, d)};
    const Span<Lanes, 3> u = out.u, v = out.v;
    for (Size n = 0; n < blocks; ++n) {
        Floats power = splat(TINY);
        for (Lanes& entry : u[n]) {
            if (group != Group::unitary) entry.im = Floats{};
            power += abs2(entry);
        }
        const Floats norm = sqrt(power), inverse = 1 / norm;
        for (Lanes& entry : u[n]) entry *= inverse;
        for (Floats& value : out.s[n]) value = norm;
    }
    for (int sweep = 0; sweep < MOST_SWEEPS; ++sweep) {
        decltype(Floats{} > 0) moved{};
        // Pairs with one sum share no column, and neither do blocks, so their long chains of roots overlap.
        for (Size total = 1; total <= 2 * d - 3; ++total) {
            for (Size p = max<Size>(0, total - d + 1); 2 * p < total; ++p) {
                for (Size n = 0; n < blocks; ++n) moved |= rotate_columns(u[n], v[n], p, total - p);
            }
        }
        if (!any(moved)) break;
    }
    for (Size n = 0; n < blocks; ++n) {
        for (Size j = 0; j < d; ++j) {
            const Floats power = column_power(u[n], j), length = sqrt(power + TINY);
            const Floats inverse = where(power > NULL_COLUMN, 1 / length, Floats{});
            out.s(n, j) *= length;
            for (Size i = 0; i < d; ++i) u(n, i, j) *= inverse;
        }
        for (Size j = 0; j < d; ++j) complete(u[n], j);
        if (group == Group::special) make_special(u[n], out.s[n]);
    }
    return out;
}

Batch polar(BatchIn f, Group group) {
    const Svd parts = svd(f, group);
    return times(parts.u, adjoint(parts.v));
}

// The mean is U diag(m) V^H, where m_k falls with a_k, the sum over l of 1 / (s_k + s_l), in which l = k
// counts only for U(d). The curve m = (1 + a / 2 + tail a^2)^(-1/2) is a fit to the mean of Haar samples.
Batch expected_rotation(BatchIn f, Group group) {
    const Svd parts = svd(f, group);
    const Size d = f.shape[1];
    const float tail = group == Group::unitary ? 2.4f : d != 2 ? 2.6f : group == Group::special ? 3.6f : 9.f;
    const Floats least = splat(1e-9f);
    for (Size n = 0; n < f.len(); ++n) {
        for (Size k = 0; k < d; ++k) {
            const Floats own = parts.s(n, k);
            Floats spread{};
            for (Size other = 0; other < d; ++other) {
                const Floats pair = own + parts.s(n, other);
                if (other != k || group == Group::unitary) spread += 1 / where(pair > least, pair, least);
            }
            Floats mean = 1 / sqrt(1 + spread * (0.5f + spread * tail));
            if (group == Group::orthogonal) {  // The sign of each direction is in doubt too: about tanh(s).
                const Floats odds = own * (1 + own * own * 0.2f),
                             sign = 1 / sqrt(1 + 1 / (odds * odds + TINY));
                mean = where(sign < mean, sign, mean);
            }
            for (Size i = 0; i < d; ++i) parts.u(n, i, k) *= mean;
        }
    }
    return times(parts.u, adjoint(parts.v));
}

Array<c64, 3> nearest_rotations(In<c64, 3> f, Group group) {
    REQUIRE(f.shape[1] == f.shape[2] && f.shape[1] > 0);
    return unpack(polar(pack(f), group), f.len());
}

Array<c64, 3> expected_rotations(In<c64, 3> f, Group group) {
    REQUIRE(f.shape[1] == f.shape[2] && f.shape[1] > 0);
    return unpack(expected_rotation(pack(f), group), f.len());
}

}  // namespace prgsync
