// In the filter, the lanes hold the columns of Y and not PRGs, so that an entry of Q serves them all at once.
#include "kernels/estimation/window_filter.h"

namespace prgsync {
namespace {

// The mean field moves this share of the way in each of so many rounds. Undamped, neighbours oscillate.
constexpr double DAMPING = 0.7;
constexpr int SOFT_ROUNDS = 6;

}  // namespace

void Patches::check(Size prgs, Size kind_count) const {
    REQUIRE(members.size() > 0 && weights.shaped_like(members) && kinds.has_shape(members.len()));
    REQUIRE(all_below(members.flat(), prgs) && all_below(kinds, kind_count));
}

void WindowFilter::check(In<c64, 4> z, In<double> scales) const {
    windows.check(z.len(), values.len());
    REQUIRE(z.size() > 0 && scales.has_shape(z.shape[2]) && synthesis.shaped_like(vectors));
    REQUIRE(vectors.has_shape(values.len(), windows.members.shape[1] * z.shape[1], values.shape[1]));
}

std::pair<Batch, double> apply_filter(BatchIn aligned, Size count, In<double> scales,
                                      const WindowFilter& filter, Filtered wanted) {
    const Size d = aligned.shape[2], columns = scales.len() * d, size = aligned.shape[1] / scales.len();
    const Size width = filter.windows.members.shape[1], rank = filter.values.shape[1];
    const bool residual = wanted != Filtered::estimate;
    Array<c64, 3> rows(count, size, columns);
    unpack(aligned, rows);
    Array<Lanes, 2> y(count, size), out(count, size), seen(width * size, 1), smooth(width * size, 1),
        parts(rank, 1);
    double cost = 0;
    for (Size first = 0; first < columns; first += LANES) {
        Floats s{};
        for (Size i = 0; i < min(LANES, columns - first); ++i) s[i] = float(scales[(first + i) / d]);
        for (Size e = 0; e < y.size(); ++e)
            y.data[e] = load(rows.data + e * columns + first, columns - first);
        out.clear();
        for (Size window = 0; window < filter.windows.kinds.len(); ++window) {
            const Size kind = filter.windows.kinds[window];
            const In<Size> members = filter.windows.members[window];
            for (Size j = 0; j < width; ++j) {
                for (Size a = 0; a < size; ++a) seen.data[j * size + a] = y(members[j], a);
            }
            multiply(factor(filter.vectors[kind]).adjoint(), seen, parts);
            Floats energy{};
            for (Size k = 0; k < rank; ++k) {
                const Floats snr = s * float(filter.values(kind, k)), kept = 1 / (snr + 1),
                             passed = snr * kept;
                energy += abs2(parts(k, 0)) * kept * passed;  // K = K^2 + (K - K^2) subtracts no large sums.
                parts(k, 0) *= residual ? passed : s * kept;
            }
            multiply(factor((residual ? filter.vectors : filter.synthesis)[kind]), parts, smooth);
            for (Size j = 0; j < width; ++j) {
                const float weight = wanted == Filtered::gradient ? 1 : filter.windows.weights(window, j);
                for (Size a = 0, e = j * size; a < size; ++a, ++e) {
                    const Lanes part = residual ? seen(e, 0) - smooth(e, 0) : smooth(e, 0);
                    energy += abs2(part);
                    out(members[j], a) += part * weight;
                }
            }
            cost += lane_sum(energy);
        }
        for (Size e = 0; e < y.size(); ++e)
            store(rows.data + e * columns + first, out.data[e], columns - first);
    }
    return {pack(regroup(rows, d)), cost};
}

Array<c64, 4> filter_aligned(In<c64, 4> z, In<double> scales, WindowFilter filter, In<c64, 3> rotations) {
    filter.check(z, scales);
    REQUIRE(rotations.has_shape(z.len(), z.shape[3], z.shape[3]));
    const Batch r = pack(rotations);
    const Batch smooth =
        apply_filter(times(pack(by_layer(z)), r), z.len(), scales, filter, Filtered::estimate).first;
    auto out = empty_like(z);
    unpack(times(smooth, adjoint(r)), by_layer(out));
    return out;
}

std::pair<Array<c64, 4>, double> filter_softly(In<c64, 4> z, In<double> scales, WindowFilter filter,
                                               In<c64, 3> rotations, In<c64, 4> own_residual,
                                               In<c64, 4> own_estimate, Group group, double sharpness) {
    filter.check(z, scales);
    REQUIRE(rotations.has_shape(z.len(), z.shape[3], z.shape[3]));
    REQUIRE(own_residual.shaped_like(z) && own_estimate.shaped_like(z));
    const Batch seen = pack(by_layer(z)), own = pack(by_layer(own_estimate));
    const Batch own_cost = adjoint_times(seen, pack(by_layer(own_residual)));
    Batch means = pack(rotations);
    const auto filtered = [&](Filtered wanted) {
        return apply_filter(times(seen, means), z.len(), scales, filter, wanted).first;
    };
    for (int round = 0; round < SOFT_ROUNDS; ++round) {
        const Batch field =
            sum(times(own_cost, means), adjoint_times(seen, filtered(Filtered::residual)), -1);
        scale(field, sharpness);
        scale(means, 1 - DAMPING);
        accumulate(means, expected_rotation(field, group), DAMPING);
    }
    const Batch others = sum(filtered(Filtered::estimate), times(own, means), -1);
    auto out = empty_like(z);
    unpack(sum(times(others, adjoint(means)), own), by_layer(out));
    double power = 0;
    for (c64 entry : unpack(means, z.len())) power += abs2(entry);
    return {std::move(out), __builtin_sqrt(power / double(z.len() * z.shape[3]))};
}

}  // namespace prgsync
