#include "kernels/estimation/slot_plan.h"

#include "kernels/simd/products.h"

namespace prgsync {

std::pair<Array<c128, 4>, Array<c128, 4>> map_pilots(In<c128, 3> basis, In<c128, 2> vectors, In<double> modes,
                                                     PilotLayout layout) {
    const auto [kinds, width, size] = basis.shape;
    const auto [groups, pilots, d] = layout.cover.shape;
    const Size count = modes.len(), columns = d * size * count;
    REQUIRE(vectors.shape[1] == count && layout.symbol.has_shape(groups, pilots) &&
            layout.tone.has_shape(groups, pilots));
    REQUIRE(all_below(layout.symbol.flat(), vectors.len()) && all_below(layout.tone.flat(), width));
    Array<c128, 4> mapping(kinds, groups, pilots, columns), covariance(kinds, groups, pilots, pilots);
    Array<c128, 2> weighted(columns, pilots);
    for (Size kind = 0; kind < kinds; ++kind) {
        for (Size g = 0; g < groups; ++g) {
            const Span<c128, 2> a = mapping[kind][g];
            for (Size p = 0; p < pilots; ++p) {
                for (Size layer = 0, e = 0; layer < d; ++layer) {
                    for (Size k = 0; k < size; ++k) {
                        const c128 sent = basis(kind, layout.tone(g, p), k) * layout.cover(g, p, layer);
                        for (Size m = 0; m < count; ++m, ++e) {
                            a(p, e) = sent * vectors(layout.symbol(g, p), m);
                            weighted(e, p) = conj(a(p, e)) * modes[m];
                        }
                    }
                }
            }
            multiply(factor(a), weighted, covariance[kind][g]);
        }
    }
    return {std::move(mapping), std::move(covariance)};
}

std::pair<Array<c64, 4>, Array<double, 2>> match_pilots(In<c128, 4> mapping, In<double, 3> power,
                                                        In<c128, 4> forward, In<Size> groups,
                                                        In<double> modes, double snr) {
    const auto [kinds, group_count, pilots, columns] = mapping.shape;
    const Size d = groups.len(), count = modes.len();
    REQUIRE(d > 0 && count > 0 && columns % (d * count) == 0 && all_below(groups, group_count));
    REQUIRE(power.has_shape(kinds, group_count, pilots) &&
            forward.has_shape(kinds, group_count, pilots, pilots));
    const Size size = columns / (d * count);
    Array<c64, 4> back(kinds, d, size * count, pilots);
    Array<double, 2> gain(kinds, size);
    Array<c128, 3> turned(group_count, pilots, columns);  // E^H A.
    for (Size kind = 0; kind < kinds; ++kind) {
        for (Size g = 0; g < group_count; ++g)
            multiply(factor(forward[kind][g]), mapping[kind][g], turned[g]);
        for (Size k = 0; k < size; ++k) {
            const auto entry = [&](Size layer, Size j, Size m) {
                return turned(groups[layer], j, (layer * size + k) * count + m);
            };
            double information = 0;
            for (Size layer = 0; layer < d; ++layer) {
                for (Size j = 0; j < pilots; ++j) {
                    information += abs2(entry(layer, j, count - 1)) /
                                   ((snr * power(kind, groups[layer], j) + 1) * double(d));
                }
            }
            const double g = gain(kind, k) =
                __builtin_sqrt(information / max(1 - snr * modes[count - 1] * information, 1e-13));
            const double inverse = g > 0 ? 1 / g : 0;
            for (Size layer = 0; layer < d; ++layer) {
                for (Size m = 0; m < count; ++m) {
                    for (Size j = 0; j < pilots; ++j)
                        back(kind, layer, k * count + m, j) = cast<float>(conj(entry(layer, j, m)) * inverse);
                }
            }
        }
    }
    return {std::move(back), std::move(gain)};
}

}  // namespace prgsync
