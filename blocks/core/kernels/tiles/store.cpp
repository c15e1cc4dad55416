// A user's tiles of the carrier, from one allocation to the next.
#include "kernels/tiles/errors.h"

namespace prgsync {
namespace {

constexpr Size OLDEST = 512;  // Slots. Even at 3 Hz nothing is left of the channel then.

void check(const Store& store, const Visit& visit, const Motion& motion, const Shape& s) {
    const Size width = store.marks.len();
    REQUIRE(store.cells.has_shape(ORDERS * s.size * s.rx + s.layers, s.layers, 2, width));
    REQUIRE(store.errors.len() == width && store.marks.shape[1] == 2 && visit.tags.has_shape(s.tiles));
    REQUIRE(0 <= visit.first && visit.first <= width - s.tiles);
    REQUIRE(motion.transition.has_shape(ORDERS, ORDERS) && motion.scale.has_shape(ORDERS));
}

Matrix power_of(Matrix base, Size exponent) {
    Matrix out = Matrix::identity();
    for (; exponent; exponent /= 2, base = base * base) out = exponent % 2 ? out * base : out;
    return out;
}

}  // namespace

std::tuple<Cells, Cells, Array<double, 4>> recall(Store store, Visit visit, Motion motion, Size size,
                                                  Size rx) {
    REQUIRE(size > 0 && rx > 0 && size <= store.cells.len() / rx && store.cells.size() > 0);
    Cells state(ceil_div(visit.tags.len(), LANES), ORDERS, size, rx, store.cells.shape[1], 2 * LANES);
    const auto y = lanes_of(CellsOut(state));
    const Shape s(y);
    check(store, visit, motion, s);
    Cells rotations = s.poses();
    const auto poses = poses_of(CellsOut(rotations), s);
    Array<double, 4> moments(s.tiles, 3, ORDERS, ORDERS);
    const auto errors = errors_of(Span<double, 4>(moments)), stored = errors_of(store.errors);
    const Matrix one = Matrix::from(motion.transition);
    const Size count = s.size * s.entries, width = store.marks.len();
    const c64 turn = cast<float>(unit(visit.phase));
    Size latest = -1;
    Matrix step{}, from_store{}, innovation{};
    for (Size n = 0; n < s.blocks; ++n) {
        Floats weights[ORDERS][ORDERS] = {}, known{};
        for (Size i = 0, g = n * LANES; i < LANES; ++i, ++g) {
            const Size place = visit.first + g,
                       age = Size(std::uint64_t(visit.time) - std::uint64_t(store.marks(place, 0)));
            errors[g] = Errors::unknown();
            if (!visit.tags[g] || visit.tags[g] != store.marks(place, 1) || age <= 0 || age > OLDEST)
                continue;
            if (std::exchange(latest, age) != age) {
                step = power_of(one, age), innovation = Matrix::identity() - step * step.t();
                from_store = Matrix::of([&](Size a, Size b) { return step(a, b) / motion.scale[b]; });
            }
            const Errors& old = stored[place];
            errors[g] = {step * old.lag * step.t() + innovation, step * old.cross * step.t() + innovation,
                         from_store * old.noise * from_store.t()};
            for (Size e = 0; e < ORDERS * ORDERS; ++e)
                weights[e / ORDERS][e % ORDERS][i] = float(from_store(e / ORDERS, e % ORDERS));
            known[i] = 1;
        }
        const float* from = store.cells.data + visit.first + n * LANES;
        const auto entry = [&](Size e) {
            return Lanes{load(from + 2 * e * width), load(from + (2 * e + 1) * width)};
        };
        for (Size e = 0; e < count; ++e) {
            const Lanes a = entry(e) * turn, b = entry(count + e) * turn, c = entry(2 * count + e) * turn;
#pragma GCC unroll 3
            for (Size o = 0; o < ORDERS; ++o)
                y[n][o].data[e] =
                    where(known > 0, a * weights[o][0] + b * weights[o][1] + c * weights[o][2], Lanes{});
        }
        for (Size e = 0; e < s.layers * s.layers; ++e)
            poses[n].data[e] =
                where(known > 0, entry(ORDERS * count + e), splat(c64{float(e % (s.layers + 1) == 0), 0}));
    }
    return {std::move(state), std::move(rotations), std::move(moments)};
}

void keep(Store store, Visit visit, Motion motion, CellsIn state, CellsIn rotations, In<double, 4> moments) {
    const auto y = lanes_of(state);
    const Shape s(y);
    check(store, visit, motion, s);
    const auto poses = poses_of(rotations, s);
    const auto errors = errors_of(moments);
    const auto stored = errors_of(store.errors);
    REQUIRE(s.modes == ORDERS && errors.has_shape(s.tiles));
    const Size count = s.size * s.entries, width = store.marks.len();
    for (Size n = 0; n < s.blocks; ++n) {
        Floats present{};
        for (Size i = 0, g = n * LANES; i < LANES; ++i, ++g) {
            if (!visit.tags[g]) continue;
            Errors& kept = stored[visit.first + g] = errors[g];
            kept.noise = Matrix::of(
                [&](Size a, Size b) { return kept.noise(a, b) * motion.scale[a] * motion.scale[b]; });
            store.marks(visit.first + g, 0) = visit.time, store.marks(visit.first + g, 1) = visit.tags[g];
            present[i] = 1;
        }
        float* to = store.cells.data + visit.first + n * LANES;
        const auto put = [&](Size e, Lanes x) {
            float *re = to + 2 * e * width, *im = re + width;
            prgsync::store(re, where(present > 0, x.re, load(re))),
                prgsync::store(im, where(present > 0, x.im, load(im)));
        };
        for (Size o = 0; o < ORDERS; ++o) {
            const c64 back = cast<float>(unit(-visit.phase) * motion.scale[o]);
            for (Size e = 0; e < count; ++e) put(o * count + e, y[n][o].data[e] * back);
        }
        for (Size e = 0; e < s.layers * s.layers; ++e) put(ORDERS * count + e, poses[n].data[e]);
    }
}

}  // namespace prgsync
