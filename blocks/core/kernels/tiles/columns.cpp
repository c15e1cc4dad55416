// From a tile's state to columns that are independent: modes in time, and the principal axes of the antennas.
#include "kernels/tiles/lanes.h"

namespace prgsync {
namespace {

// Other paths come from other directions than the strongest, so the powers are drawn towards their mean. Too
// much power costs less than too little, so a weak one may rise further than a strong one may fall.
constexpr double LIFT = 8, CUT = 4;
// A few paths span few directions however independent the antennas are. That they are counts as so many
// paths.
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

// Whether a Hermitian matrix stays positive definite with this much taken from its diagonal.
bool exceeds(In<c128, 2> matrix, double least) {
    const auto left = copy(matrix);
    for (Size p = 0; p < left.len(); ++p) {
        const double pivot = left(p, p).re - least;
        if (!(pivot > 0)) return false;
        for (Size i = p + 1; i < left.len(); ++i)
            add_scaled(left[i].data, left(i, p) * (-1 / pivot), left[p].data, left.len());
    }
    return true;
}

}  // namespace

std::pair<Array<double>, Array<c128, 2>> principal_axes(In<c128, 2> covariance, double doubt) {
    const Size rx = covariance.len();
    REQUIRE(rx > 0 && covariance.shape[1] == rx);
    auto axes = zeros<c128>(rx, rx);
    auto values = zeros<double>(rx);
    double mean = 0;
    for (Size r = 0; r < rx; ++r) axes(r, r).re = 1, mean += (values[r] = covariance(r, r).re) / double(rx);
    if (double(rx) <= CUT && (LIFT * doubt >= mean || exceeds(covariance, mean / LIFT)))
        return {std::move(values), std::move(axes)};
    // Noise can make an eigenvalue negative, which the shift undoes.
    const double shift = 3 * doubt * std::sqrt(double(rx)), scale = 1 / (std::abs(mean) + shift + 1e-300);
    Batch shifted(1, rx, rx);
    for (Size e = 0; e < rx * rx; ++e)
        shifted.data[e] =
            splat(cast<float>((covariance.data[e] + c128{e % (rx + 1) ? 0 : shift, 0}) * scale));
    const Svd parts = svd(shifted, Group::unitary);
    for (Size e = 0; e < rx * rx; ++e) axes.data[e] = cast<double>(lane(parts.v.data[e], 0));
    for (Size c = 0; c < rx; ++c) values[c] = parts.s(0, c)[0] / scale - shift;
    return {std::move(values), std::move(axes)};
}

std::tuple<Cells, Array<c128, 2>, double> separate_modes(CellsIn state, In<double, 2> forward,
                                                         In<float, 2> gains, double snr) {
    const auto y = lanes_of(state);
    const Shape s(y);
    REQUIRE(forward.len() > 0 && forward.shape[1] == s.modes && gains.has_shape(s.size, s.tiles));
    Cells cells = s.cells(forward.len());
    const auto t = lanes_of(CellsOut(cells));
    auto sums = zeros<Lanes>(s.rx, s.rx);
    Floats total{}, signal{}, squares{};
    for (Size n = 0; n < s.blocks; ++n) {
        combine_modes(
            y[n].data, s.modes, [&](Size i, Size j) { return float(forward(i, j)); }, forward.len(),
            s.size * s.entries, t[n].data);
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

std::tuple<Array<float, 2>, Array<double, 2>, Array<double>> mix_antennas(CellsOut cells, Spatial spatial,
                                                                          In<double> powers, double usual) {
    const auto& axes = spatial.axes;
    const auto t = lanes_of(cells);
    const Shape s(t);
    REQUIRE(axes.has_shape(s.rx, s.rx) && spatial.covariance.shaped_like(axes) &&
            spatial.values.has_shape(s.rx) && powers.has_shape(s.modes));
    Array<c64, 2> mix(s.rx, s.rx);
    for (Size e = 0; e < mix.size(); ++e) mix.data[e] = cast<float>(axes.data[e]);
    Array<float, 2> energy(s.modes, s.tiles);
    const bool plain = is_identity(axes);
    Array<Lanes, 2> mixed(s.rx, s.layers);
    for (Size n = 0; n < s.blocks; ++n) {
        for (Size j = 0; j < s.modes; ++j) {
            Floats sum{};
            for (Size k = 0; k < s.size; ++k) {
                if (!plain) {
                    multiply(factor(mix).transposed(), t[n][j][k], mixed);
                    std::memcpy(t[n][j][k].data, mixed.data, s.entries * sizeof(Lanes));
                }
                sum += energy_of(t[n][j][k].data, s.entries);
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
