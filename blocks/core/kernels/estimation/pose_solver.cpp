// The solver for the poses of many PRGs: preconditioned L-BFGS on the group.
//
// A step turns each rotation to polar(R_i (I + X_i)) with X_i skew-Hermitian. Updating one pose at a time
// leaves errors that vary smoothly over the PRGs for hundreds of sweeps. The expected Hessian, a weighted
// graph Laplacian, sees those errors, and with it as preconditioner a few steps suffice.
#include "kernels/estimation/window_filter.h"

namespace prgsync {
namespace {

constexpr Size MEMORY = 8;            // Steps that L-BFGS remembers; the usual range is 3 to 20.
constexpr float LONGEST_STEP = 1.5f;  // In any entry of X: a turn of about a radian, where the model ends.
constexpr float LEAST_SHARE = 0.03f;  // Of the mean power, added to each direction's to bound its step.
constexpr int TRIES = 4;              // Of a step, each shortened to the minimum of a parabola,
constexpr double SHORTEST = 0.1, LONGEST = 0.5;  // but within the usual safeguards of backtracking.
constexpr double SLOW_AFTER =
    6;  // A descent of so many steps has twice as much to come as its next step shows.

// The cost at some rotations, and half its gradient: the skew-Hermitian part of Y_i^H (K Y)_i.
struct Point {
    Batch rotations;
    double cost;
    Batch gradient;
};

struct Objective {
    Batch z;
    Size count;
    In<double> scales;
    WindowFilter filter;
    Group group;

    Point at(Batch rotations) const {
        const Batch aligned = times(z, rotations);
        const auto [residual, cost] = apply_filter(aligned, count, scales, filter, Filtered::gradient);
        Batch gradient = adjoint_times(aligned, residual);
        accumulate(gradient, adjoint(gradient), -1);
        for (Lanes& entry : gradient)
            entry = {entry.re * 0.5f, entry.im * (group == Group::unitary ? 0.5f : 0.f)};
        return {std::move(rotations), cost, std::move(gradient)};
    }
};

// The inverse of the expected Hessian, in the frame where the sum of Y_i^H Y_i is diag(g). A turn between two
// weak directions of the channel costs little, so entry (a, b) of a step is stretched by 2 / (g_a + g_b).
class Preconditioner {
  public:
    // Turns all `rotations` alike into that frame.
    Preconditioner(const Objective& objective, Hessian hessian, Batch& rotations)
        : hessian_(hessian), stretch_(rotations.shape[1], rotations.shape[1]) {
        const Size d = stretch_.len();
        const Batch aligned = times(objective.z, rotations), grams = adjoint_times(aligned, aligned);
        Batch total = zeros<Lanes>(1, d, d);
        for (Size e = 0; e < grams.size(); ++e) total.data[e % (d * d)] += grams.data[e];
        for (Lanes& entry : total) entry = splat(lane_sum(entry));
        const Svd frame = svd(total, objective.group);
        const auto power = [&](Size a) { return __builtin_fabsf(frame.s(0, a)[0]); };
        float mean = 1e-30f;
        for (Size a = 0; a < d; ++a) mean += power(a) / float(d);
        for (Size a = 0; a < d; ++a) {
            for (Size b = 0; b < d; ++b) {
                stretch_(a, b) = (1 + LEAST_SHARE) / ((power(a) + power(b)) / (2 * mean) + LEAST_SHARE);
            }
        }
        Batch turned = empty_like(rotations);
        for (Size n = 0; n < turned.len(); ++n) multiply(factor(rotations[n]), frame.v[0], turned[n]);
        rotations = std::move(turned);
    }

    Batch operator()(BatchIn gradient) const {
        const Size count = hessian_.order.len(), entries = stretch_.size();
        const Batch stretched = copy(gradient);
        for (Size n = 0; n < stretched.len(); ++n) {
            for (Size e = 0; e < entries; ++e) stretched[n].data[e] *= stretch_.data[e];
        }
        const auto rows = unpack(stretched, count);
        Array<Lanes> x(count);  // The lanes hold the entries of one PRG's step.
        for (Size first = 0; first < entries; first += LANES) {
            for (Size i = 0; i < count; ++i)
                x[i] = load(rows[hessian_.order[i]].data + first, entries - first);
            substitute(x);
            for (Size i = 0; i < count; ++i)
                store(rows[hessian_.order[i]].data + first, x[i], entries - first);
        }
        return pack(rows);
    }

  private:
    // x = (L L^T)^-1 x.
    void substitute(Span<Lanes> x) const {
        const In<float, 2> band = hessian_.band;
        const Size count = x.len(), width = band.shape[1];
        for (Size i = 0; i < count; ++i) {
            const Lanes own = x[i] = x[i] * (1 / band(i, 0));
            for (Size k = 1; k < min(width, count - i); ++k) x[i + k] -= own * band(i, k);
        }
        for (Size i = count - 1; i >= 0; --i) {
            Lanes own = x[i];
            for (Size k = min(width, count - i) - 1; k > 0; --k) own -= x[i + k] * band(i, k);
            x[i] = own * (1 / band(i, 0));
        }
    }

    Hessian hessian_;
    Array<float, 2> stretch_;
};

// The latest steps, with how far each lowered the gradient and the preconditioned gradient.
class History {
  public:
    void add(Batch step, Batch fall, Batch scaled_fall) {
        const double curvature = inner(step, fall);
        if (curvature < 0)
            pairs_[added_++ % MEMORY] = {std::move(step), std::move(fall), std::move(scaled_fall), curvature};
    }

    // The two loops of L-BFGS, from the gradient and the preconditioned gradient.
    Batch direction(BatchIn gradient, BatchIn scaled) const {
        const Size oldest = max<Size>(added_ - MEMORY, 0);
        Batch left = copy(gradient), step = copy(scaled);
        double weights[MEMORY] = {};
        for (Size h = added_ - 1; h >= oldest; --h) {
            const Pair& pair = pairs_[h % MEMORY];
            weights[h % MEMORY] = inner(pair.step, left) / pair.curvature;
            accumulate(left, pair.fall, -weights[h % MEMORY]);
            accumulate(step, pair.scaled_fall, -weights[h % MEMORY]);
        }
        const Pair& latest = pairs_[(added_ + MEMORY - 1) % MEMORY];
        scale(step, added_ ? latest.curvature / inner(latest.fall, latest.scaled_fall) : -1);
        for (Size h = oldest; h < added_; ++h) {
            const Pair& pair = pairs_[h % MEMORY];
            accumulate(step, pair.step, weights[h % MEMORY] - inner(pair.fall, step) / pair.curvature);
        }
        return step;
    }

  private:
    struct Pair {
        Batch step, fall, scaled_fall;
        double curvature = 0;
    } pairs_[MEMORY];
    Size added_ = 0;
};

void limit_length(Span<Lanes, 3> step) {
    Floats longest = splat(LONGEST_STEP * LONGEST_STEP);
    for (const Lanes& entry : step) {
        for (const Floats part : {entry.re, entry.im})
            longest = where(part * part > longest, part * part, longest);
    }
    scale(step, LONGEST_STEP / __builtin_sqrtf(lane_max(longest)));
}

}  // namespace

std::tuple<Array<c64, 3>, Size, double> solve_poses(In<c64, 4> z, In<double> scales, WindowFilter filter,
                                                    In<c64, 3> start, Hessian hessian, Group group,
                                                    Stop stop) {
    const Size count = z.len();
    filter.check(z, scales);
    REQUIRE(start.has_shape(count, z.shape[3], z.shape[3]));
    REQUIRE(hessian.order.has_shape(count) && all_below(hessian.order, count));
    REQUIRE(hessian.band.len() == count && hessian.band.shape[1] > 0);

    const Objective objective{pack(by_layer(z)), count, scales, filter, group};
    Batch rotations = pack(start);
    const Preconditioner precondition(objective, hessian, rotations);
    Point now = objective.at(std::move(rotations));
    Batch scaled = precondition(now.gradient);
    History history;
    Size steps = 0;
    for (; steps < stop.iterations; ++steps) {
        Batch step = history.direction(now.gradient, scaled);
        limit_length(step);
        double slope = inner(step, now.gradient);
        const double slowness = double(steps) / SLOW_AFTER, promised = -slope * (1 + slowness * slowness);
        if (promised <= stop.tolerance * (stop.error + max(now.cost - stop.explained, 0.0))) break;

        Point next{};
        for (int tries = 0; tries < TRIES; ++tries) {
            next = objective.at(polar(sum(times(now.rotations, step), now.rotations), group));
            if (next.cost < now.cost) break;
            const double shorter = clamp(slope / (2 * slope + now.cost - next.cost), SHORTEST, LONGEST);
            scale(step, shorter), slope *= shorter;
        }
        if (!(next.cost < now.cost)) break;

        Batch next_scaled = precondition(next.gradient);
        history.add(std::move(step), sum(std::move(now.gradient), next.gradient, -1),
                    sum(std::move(scaled), next_scaled, -1));
        now = std::move(next), scaled = std::move(next_scaled);
    }
    return {unpack(now.rotations, count), steps, now.cost};
}

}  // namespace prgsync
