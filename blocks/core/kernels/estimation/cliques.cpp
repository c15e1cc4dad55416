// The paper's methods, with one clique in each lane.
//
// The rotations R_i that align a clique's PRGs maximise the sum of Re tr(R_i^H C_ij R_j), with
// C_ij = -z_i^H K_ij z_j. Each update R_i = polar(sum over j != i of C_ij R_j) raises it.
#include "kernels/estimation/alignment.h"
#include "kernels/simd/batch.h"

namespace prgsync {
namespace {

constexpr double SETTLED =
    0.2;  // Sweeps end when an update raises a triplet's log-likelihood by less, on average.

// sqrt(s / (s l + 1)) as (block, eigenvalue l, column of variance s).
Array<Floats, 3> root_gains(In<float, 2> values, In<double> scales) {
    const auto packed = pack(values);
    Array<Floats, 3> out(packed.len(), packed.shape[1], scales.len());
    for (Size e = 0; e < packed.size(); ++e) {
        for (Size c = 0; c < scales.len(); ++c) {
            const float s = float(scales[c]);
            out.data[e * scales.len() + c] = sqrt(s / (packed.data[e] * s + 1));
        }
    }
    return out;
}

// Multiplies all layers of each entry by its gain.
void weigh(Span<Lanes, 2> part, In<Floats, 2> gains) {
    const auto rows = part.reshape(gains.size(), part.size() / gains.size());
    for (Size e = 0; e < rows.len(); ++e) {
        for (Lanes& entry : rows[e]) entry *= gains.data[e];
    }
}

// Turns r[0], the identity, and the others into the rotations of the parts p_i, where C_ij = p_i^H p_j.
// Returns the sweeps done.
Size align(const Batch* p, Size members, Size cliques, Group group, Size sweeps, Batch* r) {
    const Batch c10 = adjoint_times(p[1], p[0]);
    r[1] = polar(c10, group);
    if (members == 2) return 0;
    // The first member borders both others, so the sweeps start from its two borders.
    const Batch c20 = adjoint_times(p[2], p[0]), c21 = adjoint_times(p[2], p[1]);
    r[2] = polar(sum(times(c21, r[1]), c20), group);
    for (Size done = 1; done <= sweeps; ++done) {
        r[1] = polar(sum(times(c10, r[0]), adjoint_times(c21, r[2])), group);
        r[0] = polar(sum(adjoint_times(c10, r[1]), adjoint_times(c20, r[2])), group);
        const Batch field = sum(times(c20, r[0]), times(c21, r[1]));
        Batch before = std::exchange(r[2], polar(field, group));
        if (-inner(sum(std::move(before), r[2], -1), field) < SETTLED * double(cliques)) return done;
    }
    return sweeps;
}

}  // namespace

std::tuple<Array<c64, 4>, Array<c64, 4>, Size> filter_cliques(In<c64, 4> z, In<double> scales,
                                                              CliqueFilter filter, Group group, Size sweeps) {
    const auto [count, size, columns, d] = z.shape;
    const auto [cliques, members] = filter.cliques.members.shape;
    const Size kinds = filter.analysis.len(), rank = filter.values.shape[1],
               blocks = ceil_div(cliques, LANES);
    filter.cliques.check(count, kinds);
    REQUIRE(z.size() > 0 && scales.has_shape(columns) && (members == 2 || members == 3) && sweeps >= 0);
    REQUIRE(rank > 0 && filter.values.len() == cliques &&
            filter.analysis.has_shape(kinds, members, rank, size));
    REQUIRE(filter.synthesis.has_shape(kinds, members, size, rank));

    Array<Size, 2> prgs(members, cliques);
    Array<float, 2> weights(members, cliques);
    for (Size i = 0; i < members; ++i) {
        for (Size c = 0; c < cliques; ++c) {
            prgs(i, c) = filter.cliques.members(c, i), weights(i, c) = filter.cliques.weights(c, i);
        }
    }
    const auto gains = root_gains(filter.values, scales);
    ByKind analysis(filter.analysis, filter.cliques.kinds), synthesis(filter.synthesis, filter.cliques.kinds);

    Batch parts[3], r[3] = {identity(blocks, d)};
    for (Size i = 0; i < members; ++i) {  // p_i = diag(s l / (s l + 1))^(1/2) Q_i^H z_i.
        const Batch own = pack(z.reshape(count, size, columns * d), prgs[i]);
        parts[i] = Batch(blocks, rank * columns, d);
        for (Size n = 0; n < blocks; ++n) {
            analysis.apply(n, i, own[n], regroup(parts[i], columns * d)[n]);
            weigh(parts[i][n], gains[n]);
        }
    }
    const Size done = align(parts, members, cliques, group, sweeps, r);

    // The aligned PRGs are filtered together, and turned back.
    Batch joint = times(parts[0], r[0]), smooth(blocks, size * columns, d);
    for (Size i = 1; i < members; ++i) accumulate(joint, times(parts[i], r[i]));
    for (Size n = 0; n < blocks; ++n) weigh(joint[n], gains[n]);
    auto out = zeros<c64>(count, size, columns, d);
    Array<c64, 4> rotations(members, cliques, d, d);
    for (Size i = 0; i < members; ++i) {
        for (Size n = 0; n < blocks; ++n) {
            synthesis.apply(n, i, regroup(joint, columns * d)[n], regroup(smooth, columns * d)[n]);
        }
        add_unpacked(times(smooth, adjoint(r[i])), prgs[i], weights[i], by_layer(out));
        unpack(r[i], rotations[i]);
    }
    return {std::move(out), std::move(rotations), done};
}

}  // namespace prgsync
