// From a tile's state to columns that are independent: modes in time, and the principal axes of the antennas.
#include "kernels/tiles/lanes.h"

namespace prgsync {
namespace {

// Other paths come from other directions than the strongest, so the powers are drawn towards their mean. Too much
// power costs less than too little, so a weak one may rise further than a strong one may fall.
constexpr double LIFT = 8, CUT = 4;
// A few paths span few directions however independent the antennas are. That they are counts as so many paths.
constexpr double INDEPENDENT = 3;

Array<double> column_powers(const Spatial& spatial) {
    const Size rx = spatial.values.len();
    double mean = 0;
    for (double value : spatial.values) mean += value / double(rx);
    mean = max(mean, spatial.doubt);
    const double unproven = INDEPENDENT / (INDEPENDENT + spatial.paths / double(rx));
    Array<double> powers(rx);
    for (Size c = 0; c < rx; ++c) {
        double antennas = 0;  // The power of those that make up the column.
        for (Size r = 0; r < rx; ++r) antennas += abs2(spatial.axes(r, c)) * spatial.covariance(r, r).re;
        const auto lifted = [&](double power) { return min(LIFT * max(power, spatial.doubt), mean); };
        powers[c] = max(max(spatial.values[c] / CUT, lifted(spatial.values[c])), unproven * lifted(antennas));
    }
    return powers;
}

}  // namespace

std::tuple<Cells, Array<c128, 2>, double> separate_modes(CellsIn state, In<double, 2> forward, In<float, 2> gains, double snr) {
    const auto y = lanes_of(state);
    const Shape s(y);
    REQUIRE(forward.len() > 0 && forward.shape[1] == s.modes && gains.has_shape(s.size, s.tiles));
    Cells cells = s.cells(forward.len());
    const auto t = lanes_of(CellsOut(cells));
    auto sums = zeros<Lanes>(s.rx, s.rx);
    Floats total{}, signal{}, squares{};
    for (Size n = 0; n < s.blocks; ++n) {
        combine_modes(y[n].data, s.modes, [&](Size i, Size j) { return float(forward(i, j)); }, forward.len(), s.size * s.entries, t[n].data);
        for (Size k = 0; k < s.size; ++k) {
            // A weak coefficient counts by its SNR, and all strong ones by their energy.
            const Floats g = block_of(gains[k], n), weight = g / (g + float(1 / snr));
            total += weight, signal += weight * g, squares += weight * weight;
            const auto x = t[n][0][k];
            for (Size r = 0; r < s.rx; ++r) {
                for (Size q = 0; q <= r; ++q) {
                    Lanes sum{};
                    for (Size l = 0; l < s.layers; ++l) add_conj_product(sum, x(r, l), x(q, l));
                    sums(r, q) += sum * weight;
                }
            }
        }
    }
    const double layers = double(s.layers), scale = 1 / max(lane_sum(signal) * layers, 1e-30);
    Array<c128, 2> covariance(s.rx, s.rx);
    for (Size r = 0; r < s.rx; ++r) {
        for (Size q = 0; q <= r; ++q) {
            c128 entry = cast<double>(lane_sum(sums(r, q)));
            if (r == q) entry = {entry.re - lane_sum(total) * layers, 0};
            covariance(r, q) = entry * scale, covariance(q, r) = conj(entry) * scale;
        }
    }
    return {std::move(cells), std::move(covariance), std::sqrt(lane_sum(squares) * layers) * scale};
}

std::tuple<Array<float, 2>, Array<double, 2>, Array<double>> mix_antennas(CellsOut cells, Spatial spatial, In<double> powers, double usual) {
    const auto& axes = spatial.axes;
    const auto t = lanes_of(cells);
    const Shape s(t);
    REQUIRE(axes.has_shape(s.rx, s.rx) && spatial.covariance.shaped_like(axes) && spatial.values.has_shape(s.rx) && powers.has_shape(s.modes));
    Array<c64, 2> mix(s.rx, s.rx);
    for (Size e = 0; e < mix.size(); ++e) mix.data[e] = cast<float>(axes.data[e]);
    Array<float, 2> energy(s.modes, s.tiles);
    Array<Lanes, 2> mixed(s.rx, s.layers);
    for (Size n = 0; n < s.blocks; ++n) {
        for (Size j = 0; j < s.modes; ++j) {
            Floats sum{};
            for (Size k = 0; k < s.size; ++k) {
                multiply(factor(mix).transposed(), t[n][j][k], mixed);
                Lanes* to = t[n][j][k].data;
                for (Size e = 0; e < s.entries; ++e) sum += abs2(to[e] = mixed.data[e]);
            }
            set_block(energy[j], n, sum);
        }
    }
    auto columns = column_powers(spatial);
    Array<double, 2> scales(s.modes, s.rx);
    for (Size c = 0; c < s.rx; ++c) {
        columns[c] /= powers[0];
        for (Size j = 0; j < s.modes; ++j) scales(j, c) = columns[c] * powers[j] * (j ? usual : 1);
    }
    return {std::move(energy), std::move(scales), std::move(columns)};
}

}  // namespace prgsync
