// A first set of cycle-consistent rotations.
//
// A chain of pairwise poses loses track wherever the channel matrix is nearly singular at a border. A Kalman
// filter over all earlier PRGs of a window bridges those places.
#include "kernels/estimation/alignment.h"
#include "kernels/simd/batch.h"

namespace prgsync {
namespace {

// out = L^-1, where L L^H = matrix + I. Pivots that rounding took below 1 are put back. Overwrites `matrix`.
void inverse_root(Span<c128, 2> matrix, Span<c128, 2> out) {
    const Size n = matrix.len();
    out.clear();
    for (Size p = 0; p < n; ++p) {
        const double pivot = max(matrix(p, p).re, 0.0) + 1;
        out(p, p) = {1, 0};
        for (Size i = p + 1; i < n; ++i) {
            const c128 share = matrix(i, p) * (-1 / pivot);
            add_scaled(matrix[i].data, share, matrix[p].data, n);
            add_scaled(out[i].data, share, out[p].data, n);
        }
        for (c128& entry : out[p]) entry *= 1 / __builtin_sqrt(pivot);
    }
}

void narrow(In<c128, 2> from, Span<c64, 2> to) {
    for (Size e = 0; e < from.size(); ++e) to.data[e] = cast<float>(from.data[e]);
}

}  // namespace

std::tuple<Array<c64, 4>, Array<c64, 4>, Array<c64, 4>> plan_kalman(In<c128, 4> roots) {
    const auto [kinds, width, size, rank] = roots.shape;
    Array<c64, 4> whiteners(kinds, width, size, size), predictors(kinds, width, size, rank),
        gains(kinds, width, size, rank);
    Array<c128, 2> doubt(rank, rank), learned(rank, rank), seen(size, rank), back(rank, size),
        product(size, rank);
    Array<c128, 2> spread(size, size), whitener(size, size);
    for (Size kind = 0; kind < kinds; ++kind) {
        doubt.clear();
        for (Size k = 0; k < rank; ++k) doubt(k, k) = {1, 0};
        for (Size j = 0; j < width; ++j) {
            const In<c128, 2> root = roots[kind][j];
            multiply(factor(root), doubt, seen);
            write_adjoint(root, back);
            multiply(factor(seen), back, spread);
            inverse_root(spread, whitener);
            narrow(whitener, whiteners[kind][j]);
            multiply(factor(whitener), root, product);
            narrow(product, predictors[kind][j]);
            multiply(factor(whitener), seen, product);
            narrow(product, gains[kind][j]);
            multiply(factor(product).adjoint(), product, learned);
            add_scaled(doubt.data, c128{-1, 0}, learned.data, doubt.size());
        }
    }
    return {std::move(whiteners), std::move(predictors), std::move(gains)};
}

Array<c64, 3> track_poses(In<c64, 4> z, Patches windows, Kalman kalman, Group group) {
    const auto [count, size, antennas, d] = z.shape;
    const Size kinds = kalman.gains.len(), width = windows.members.shape[1], rank = kalman.gains.shape[3];
    windows.check(count, kinds);
    REQUIRE(z.size() > 0 && kalman.whiteners.has_shape(kinds, width, size, size));
    REQUIRE(kalman.gains.has_shape(kinds, width, size, rank) && kalman.predictors.shaped_like(kalman.gains));

    auto rotations = zeros<c64>(count, d, d);
    auto known = zeros<bool>(count);
    Array<c64, 2> state(rank, antennas * d), move(rank, antennas * d), coupling(d, d);
    Array<c64, 2> own(size, antennas * d), predicted(size, antennas * d), innovation(size, antennas * d);
    const auto per_layer = [rows = size * antennas, d = d](Span<c64, 2> x) { return x.reshape(rows, d); };
    Batch everywhere(1, d, d);
    for (Size window = 0; window < windows.kinds.len(); ++window) {
        const Size kind = windows.kinds[window];
        state.clear();
        for (Size j = 0; j < width; ++j) {
            const Size prg = windows.members(window, j);
            multiply(factor(kalman.whiteners[kind][j]), z[prg].reshape(size, antennas * d), own);
            multiply(factor(kalman.predictors[kind][j]), state, predicted);
            if (!std::exchange(known[prg], true)) {
                multiply(factor(per_layer(own)).adjoint(), per_layer(predicted), coupling);
                for (Size e = 0; e < d * d; ++e) everywhere.data[e] = splat(coupling.data[e]);
                const Batch pose = polar(everywhere, group);
                for (Size e = 0; e < d * d; ++e) rotations[prg].data[e] = lane(pose.data[e], 0);
            }
            multiply(factor(per_layer(own)), rotations[prg], per_layer(innovation));
            add_scaled(innovation.data, c64{-1, 0}, predicted.data, predicted.size());
            multiply(factor(kalman.gains[kind][j]).adjoint(), innovation, move);
            add_scaled(state.data, c64{1, 0}, move.data, move.size());
        }
    }
    return rotations;
}

}  // namespace prgsync
