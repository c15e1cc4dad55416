#include "kernels/estimation/mode_filter.h"

namespace prgsync {
namespace {

constexpr Size HALF = WIDTH<double>;
constexpr float STRONG_MODE = 0.05f;  // Of the strongest. Weaker ones show too little of a change in time.
typedef float HalfFloats __attribute__((vector_size(VECTOR_BYTES / 2)));

PRGSYNC_INLINE Doubles widen(const Floats& x, Size half) {
    HalfFloats part;
    std::memcpy(&part, reinterpret_cast<const float*>(&x) + half * HALF, sizeof part);
    return __builtin_convertvector(part, Doubles);
}

PRGSYNC_INLINE void narrow(Floats& x, Size half, Doubles value) {
    const HalfFloats part = __builtin_convertvector(value, HalfFloats);
    std::memcpy(reinterpret_cast<float*>(&x) + half * HALF, &part, sizeof part);
}

// Calls work(a, b) for every pair of orders.
template <class Work>
PRGSYNC_INLINE void each_pair(Work work) {
#pragma GCC unroll 9
    for (Size e = 0; e < ORDERS * ORDERS; ++e) work(e / ORDERS, e % ORDERS);
}

// out = (f x)^T. Twice over, that is f x f^T.
template <class T>
PRGSYNC_INLINE void times_transposed(const double* f, const T* x, T* out) {
    each_pair([&](Size a, Size b) {
        out[b * ORDERS + a] =
            f[a * ORDERS] * x[b] + f[a * ORDERS + 1] * x[ORDERS + b] + f[a * ORDERS + 2] * x[2 * ORDERS + b];
    });
}

}  // namespace

ModeFilter::ModeFilter(In<double> variances, Size columns, Size layers, const MotionPlan& motion)
    : count(variances.len()),
      blocks(ceil_div(count, LANES)),
      columns(columns),
      layers(layers),
      values(blocks),
      expected(batch()),
      prior(blocks, columns),
      doubt(blocks, columns),
      covariance_(copy(motion.covariance)),
      transition_(copy(motion.transition)),
      innovation_(copy(motion.innovation)),
      design_(copy(motion.design)),
      carry_(ORDERS, ORDERS),
      added_(ORDERS, ORDERS),
      last_(belief()),
      next_(belief()) {
    REQUIRE(covariance_.has_shape(ORDERS, ORDERS) && transition_.has_shape(ORDERS, ORDERS));
    REQUIRE(innovation_.has_shape(ORDERS, ORDERS) && design_.len() > 0 && design_.shape[1] == ORDERS);
    float strongest = 0;
    for (Size m = 0; m < count; ++m) strongest = max(strongest, values[m] = float(variances[m]));
    strong_ = STRONG_MODE * strongest;
    each_pair([&](Size a, Size b) { scale += design_(0, a) * covariance_(a, b) * design_(0, b); });
}

ModeFilter::Belief ModeFilter::belief() const {
    return {zeros<Lanes>(ORDERS, blocks, columns, layers),
            zeros<Doubles>(blocks * columns, 2, ORDERS, ORDERS)};
}

void ModeFilter::advance(Size slots) {
    if (std::exchange(carried_, slots) == slots) return;
    each_pair([&](Size a, Size b) { carry_(a, b) = a == b, added_(a, b) = 0; });
    for (Size n = 0; n < slots; ++n) {
        double half[ORDERS * ORDERS];
        times_transposed(transition_.data, carry_.data, half);
        each_pair([&](Size a, Size b) { carry_(a, b) = half[b * ORDERS + a]; });
        times_transposed(transition_.data, added_.data, half),
            times_transposed(transition_.data, half, added_.data);
        each_pair([&](Size a, Size b) { added_(a, b) += innovation_(a, b); });
    }
}

void ModeFilter::predict(Size block, In<double> powers) {
    for (Size a = 0; a < ORDERS; ++a) {
        const auto own = next_.mean[a].slice(block, 1);
        own.clear();
        for (Size b = 0; b < ORDERS; ++b) accumulate(own, last_.mean[b].slice(block, 1), carry_(a, b));
    }
    for (Size c = 0; c < columns; ++c) {
        for (Size half = 0; half < 2; ++half) {
            const auto out = next_.covariance[block * columns + c][half];
            const Doubles strength = widen(values.block(block), half) * powers[c];
            Doubles between[ORDERS * ORDERS];
            times_transposed(carry_.data, last_.covariance[block * columns + c][half].data, between);
            times_transposed(carry_.data, between, out.data);
            each_pair([&](Size a, Size b) { out(a, b) += strength * added_(a, b); });
        }
    }
    expect(block, powers);
}

void ModeFilter::forget(Size block, c64 gain, Floats kept, In<double> powers) {
    for (Size a = 0; a < ORDERS; ++a) {
        for (Lanes& entry : next_.mean[a][block]) entry = where(kept > 0, entry * gain * kept, Lanes{});
    }
    for (Size c = 0; c < columns; ++c) {
        for (Size half = 0; half < 2; ++half) {
            const auto own = next_.covariance[block * columns + c][half];
            const Doubles share = widen(kept, half) * widen(kept, half);
            const Doubles fresh = (1 - share) * widen(values.block(block), half) * powers[c];
            each_pair([&](Size a, Size b) {
                own(a, b) = where(share > 0, own(a, b) * share, Doubles{}) + fresh * covariance_(a, b);
            });
        }
    }
    expect(block, powers);
}

void ModeFilter::expect(Size block, In<double> powers) {
    expected[block].clear();
    for (Size a = 0; a < ORDERS; ++a)
        accumulate(expected.slice(block, 1), next_.mean[a].slice(block, 1), design_(0, a));
    for (Size c = 0; c < columns; ++c) {
        prior(block, c) = values.block(block) * float(powers[c] * scale);
        for (Size half = 0; half < 2; ++half) {
            const auto own = next_.covariance[block * columns + c][half];
            Doubles total{};
            each_pair([&](Size a, Size b) { total += own(a, b) * (design_(0, a) * design_(0, b)); });
            narrow(doubt(block, c), half, total);
        }
    }
}

void ModeFilter::update(Size block, Size observation, In<Lanes, 2> y, double noise, Floats& excess,
                        Floats& variance) {
    const double* h = design_[observation].data;
    for (Size c = 0; c < columns; ++c) {
        Floats gains[ORDERS], spread, energy{};
        for (Size half = 0; half < 2; ++half) {
            const auto own = next_.covariance[block * columns + c][half];
            Doubles along[ORDERS] = {};
            each_pair([&](Size a, Size b) { along[a] += own(a, b) * h[b]; });
            const Doubles total = along[0] * h[0] + along[1] * h[1] + along[2] * h[2] + noise,
                          inverse = 1 / total;
            each_pair([&](Size a, Size b) { own(a, b) -= along[a] * along[b] * inverse; });
            for (Size a = 0; a < ORDERS; ++a) narrow(gains[a], half, along[a] * inverse);
            narrow(spread, half, total);
        }
        for (Size layer = 0; layer < layers; ++layer) {
            Lanes error = y(c, layer);
            for (Size a = 0; a < ORDERS; ++a) error -= next_.mean(a, block, c, layer) * float(h[a]);
            for (Size a = 0; a < ORDERS; ++a) next_.mean(a, block, c, layer) += error * gains[a];
            energy += abs2(error);
        }
        const Floats left = where(values.block(block) > strong_, float(noise) / spread, Floats{}),
                     weight = left * left;
        excess += weight * (energy - spread * float(layers));
        variance += weight * spread * weight * spread * float(layers);
    }
}

Floats ModeFilter::trace(Size block, const double (&form)[ORDERS][ORDERS], In<double> weights) const {
    Floats out;
    for (Size half = 0; half < 2; ++half) {
        Doubles total{};
        for (Size c = 0; c < columns; ++c) {
            const auto own = next_.covariance[block * columns + c][half];
            each_pair([&](Size a, Size b) { total += own(a, b) * (form[a][b] * weights[c]); });
        }
        narrow(out, half, total);
    }
    return out;
}

std::pair<Array<c64, 4>, Array<double, 4>> ModeFilter::state() const {
    Array<c64, 4> mean(count, columns, layers, ORDERS);
    Array<double, 4> covariance(count, columns, ORDERS, ORDERS);
    for (Size m = 0; m < count; ++m) {
        for (Size c = 0, block = m / LANES, i = m % LANES; c < columns; ++c) {
            for (Size e = 0; e < layers * ORDERS; ++e)
                mean[m][c].data[e] = lane(last_.mean(e % ORDERS, block, c, e / ORDERS), i);
            each_pair([&](Size a, Size b) {
                covariance(m, c, a, b) = last_.covariance(block * columns + c, i / HALF, a, b)[i % HALF];
            });
        }
    }
    return {std::move(mean), std::move(covariance)};
}

void ModeFilter::adopt(In<c64, 4> mean, In<double, 4> covariance) {
    REQUIRE(mean.has_shape(count, columns, layers, ORDERS) &&
            covariance.has_shape(count, columns, ORDERS, ORDERS));
    last_ = belief();
    for (Size m = 0; m < count; ++m) {
        for (Size c = 0, block = m / LANES, i = m % LANES; c < columns; ++c) {
            for (Size e = 0; e < layers * ORDERS; ++e)
                set_lane(last_.mean(e % ORDERS, block, c, e / ORDERS), i, mean[m][c].data[e]);
            each_pair([&](Size a, Size b) {
                last_.covariance(block * columns + c, i / HALF, a, b)[i % HALF] = covariance(m, c, a, b);
            });
        }
    }
}

}  // namespace prgsync
