#include "kernels/simd/lanes.h"

namespace prgsync {
namespace {

// A full vector's worth of consecutive rows whose length is a small power of two needs fewer shuffles than a
// square. Returns whether the rows were such, and then has passed that length to `move` as a constant.
template <class T, class Move>
PRGSYNC_INLINE bool move_short_rows(const Size* rows, Size count, Size reals, Move move) {
    if (count != WIDTH<T> || reals >= WIDTH<T> || (reals != 2 && reals != 4 && reals != 8)) return false;
    Size gaps = 0;
#pragma omp simd reduction(| : gaps)
    for (Size i = 0; i < WIDTH<T>; ++i) gaps |= rows[i] - rows[0] - i;
    if (gaps) return false;
    using std::integral_constant;
    reals == 2   ? move(integral_constant<Size, 2>())
    : reals == 4 ? move(integral_constant<Size, 4>())
                 : move(integral_constant<Size, 8>());
    return true;
}

// Other rows are moved in squares of reals, of which the last may overlap the one before it.
template <class T>
void gather_rows(In<Complex<T>, 2> table, const Size* rows, Size count, Complex<Vector<T>>* out) {
    constexpr Size width = WIDTH<T>;
    const Size reals = 2 * table.shape[1];
    const T* source = reinterpret_cast<const T*>(table.data);
    Vector<T>* target = reinterpret_cast<Vector<T>*>(out);
    Vector<T> square[width];
    const auto deal = [&](auto constant) {
        constexpr Size length = decltype(constant)::value;
        Vector<T> run[length];
#pragma GCC unroll 8
        for (Size e = 0; e < length; ++e) run[e] = load(source + rows[0] * length + e * width);
        deinterleave(run);
#pragma GCC unroll 8
        for (Size e = 0; e < length; ++e) target[e] = run[e];
    };
    if (move_short_rows<T>(rows, count, reals, deal)) return;
    Size last = 0;
    for (Size i = 0; i < count && reals < width; ++i) last = max(last, rows[i]);
    // A short row is read with what follows it, unless the table ends there.
    if (reals < width && last * reals + width > 2 * table.size()) {
        for (Size e = 0; e < reals; ++e) {
            target[e] = Vector<T>{};
            for (Size i = 0; i < count; ++i) target[e][i] = source[rows[i] * reals + e];
        }
        return;
    }
    for (Size next = 0; next < reals; next += width) {
        const Size first = max<Size>(min(next, reals - width), 0);
#pragma GCC unroll 16
        for (Size i = 0; i < width; ++i) {
            square[i] = i < count ? load(source + rows[i] * reals + first) : Vector<T>{};
        }
        interleave(square);
#pragma GCC unroll 16
        for (Size e = 0; e < width; ++e) {
            if (e < reals) target[first + e] = square[e];
        }
    }
}

template <class T>
void scatter_rows(const Complex<Vector<T>>* in, const Size* rows, Size count, Span<Complex<T>, 2> table) {
    constexpr Size width = WIDTH<T>;
    const Size reals = 2 * table.shape[1];
    const Vector<T>* source = reinterpret_cast<const Vector<T>*>(in);
    T* target = reinterpret_cast<T*>(table.data);
    const auto collect = [&](auto constant) {
        constexpr Size length = decltype(constant)::value;
        Vector<T> run[length];
#pragma GCC unroll 8
        for (Size e = 0; e < length; ++e) run[e] = source[e];
        interleave(run);
#pragma GCC unroll 8
        for (Size e = 0; e < length; ++e) store(target + rows[0] * length + e * width, run[e]);
    };
    if (move_short_rows<T>(rows, count, reals, collect)) return;
    Vector<T> square[width];
    for (Size next = 0; next < reals; next += width) {
        const Size first = max<Size>(min(next, reals - width), 0);
#pragma GCC unroll 16
        for (Size e = 0; e < width; ++e) square[e] = e < reals ? source[first + e] : Vector<T>{};
        interleave(square);
        if (reals >= width) {
#pragma GCC unroll 16
            for (Size i = 0; i < width; ++i) {
                if (i < count) store(target + rows[i] * reals + first, square[i]);
            }
            continue;
        }
        Vector<T> kept[width];  // A copy to index, so that the square can stay in registers.
#pragma GCC unroll 16
        for (Size i = 0; i < width; ++i) kept[i] = square[i];
        for (Size i = 0; i < count; ++i) {
            T* to = target + rows[i] * reals;
            const char* from = reinterpret_cast<const char*>(kept + i);
#pragma GCC unroll 4
            for (Size piece = width / 2; piece >= 2; piece /= 2) {
                if (!(reals & piece)) continue;
                std::memcpy(to, from, piece * sizeof(T));
                to += piece, from += piece * sizeof(T);
            }
        }
    }
}

}  // namespace

void gather(In<c64, 2> table, const Size* rows, Size count, Lanes* out) {
    gather_rows<float>(table, rows, count, out);
}
void gather(In<c128, 2> table, const Size* rows, Size count, Complex<Doubles>* out) {
    gather_rows<double>(table, rows, count, out);
}
void scatter(const Lanes* in, const Size* rows, Size count, Span<c64, 2> table) {
    scatter_rows<float>(in, rows, count, table);
}
void scatter(const Complex<Doubles>* in, const Size* rows, Size count, Span<c128, 2> table) {
    scatter_rows<double>(in, rows, count, table);
}

}  // namespace prgsync
