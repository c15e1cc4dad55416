// Tiles behind their poses.
#include "kernels/tiles/lanes.h"

namespace prgsync {
Cells turn_tiles(CellsIn cells, CellsIn rotations, Size count, bool back) {
    const auto t = lanes_of(cells);
    const Shape s(t);
    const auto poses = poses_of(rotations, s);
    REQUIRE(0 < count && count <= s.modes);
    Cells turned = s.cells(count);
    const auto out = lanes_of(CellsOut(turned));
    const Batch adjoints = back ? adjoint(poses) : Batch();
    for (Size n = 0; n < s.blocks; ++n)
        multiply(factor(rows_of(t[n].slice(0, count))), back ? BatchIn(adjoints)[n] : poses[n],
                 rows_of(out[n]));
    return turned;
}

Cells step_poses(CellsIn estimates, CellsIn cells, CellsIn rotations, In<float, 2> boost, bool paired) {
    const auto estimate = lanes_of(estimates), aligned = lanes_of(cells);
    const Shape s(aligned);
    const auto poses = poses_of(rotations, s);
    const Size entries = s.layers * s.layers;
    REQUIRE(s.fits(estimate, estimate.shape[1]) && (!boost.size() || boost.has_shape(s.tiles, s.tiles)));
    Batch pulls(s.blocks, s.layers, s.layers);
    for (Size n = 0; n < s.blocks; ++n) {
        multiply(factor(rows_of(estimate[n][0])).adjoint(), rows_of(aligned[n][0]), pulls[n]);
        for (Lanes& entry : pulls[n]) entry = paired ? pair_sum(entry) : entry;
        // Where a tile holds nothing, its pose stays.
        for (Size l = 0; l < s.layers; ++l) pulls(n, l, l).re += 1e-3f;
    }
    const Batch steps = polar(pulls, Group::unitary);
    const auto turns = boost.size() ? unpack(sum(adjoint(steps), steps, -1), s.tiles) : Array<c64, 3>();
    for (Size n = 0; n < s.blocks && boost.size(); ++n) {
        for (Size e = 0; e < entries; ++e) {
            Lanes even{}, odd{};
            for (Size g = 0; g < s.tiles; g += 2) {
                even += turns[g].data[e] * block_of(boost[g], n),
                    odd += turns[g + 1].data[e] * block_of(boost[g + 1], n);
            }
            steps[n].data[e] -= (even + odd) * 0.5f;
        }
    }
    Cells out = s.poses();
    std::memcpy(out.data,
                (boost.size() ? polar(times(steps, poses), Group::unitary) : times(steps, poses)).data,
                out.size() * sizeof(float));
    return out;
}

double charge_poses(In<float> pulls, double strength, Size layers) {
    double nats = 0;
    for (float pull : pulls)
        nats += pose_cost(std::sqrt(pull * strength * (pull * strength + double(layers))), double(layers));
    return nats;
}

void add_pose_noise(VariancesOut variances, VariancesIn single, In<float> absorbed, Size layers) {
    const auto variance = lanes_of(variances);
    const auto alone = lanes_of(single);
    REQUIRE(variance.shaped_like(alone) && variance.size() > 0 && absorbed.has_shape(variance.len() * LANES));
    for (Size n = 0; n < variance.len(); ++n) {
        Floats total = splat(1e-30f);
        for (const Floats& each : alone[n][0]) total += each * float(layers);
        const Floats wanted = block_of(absorbed, n),
                     share = where(wanted < total, wanted / total, splat(1.f));
        for (Size e = 0; e < alone[n][0].size(); ++e) variance[n].data[e] += share * alone[n].data[e];
    }
}

}  // namespace prgsync
