// The kernels of kernels/tiles. Python gives each struct as a named tuple with the same fields.
#include "bindings/arrays.h"
#include "kernels/tiles/steps.h"

using namespace prgsync;

namespace nanobind::detail {

FROM_TUPLE(Places, Size, Size, In<Size>, In<float>);
FROM_TUPLE(Delay, double, Size);
FROM_TUPLE(Combs, In<Size>, In<c64, 3>, In<Size, 2>, In<c64, 4>, In<Size, 2>, In<double>, Size, Size);
FROM_TUPLE(Expected, In<float, 2>, In<float, 2>, double, In<double>, double, In<double, 2>);
FROM_TUPLE(Known, In<float, 2>, In<float, 2>, In<double>, In<double, 2>, In<double>, double);
FROM_TUPLE(Ends, In<Size>, In<c64, 2>);
FROM_TUPLE(Store, Span<float, 4>, Span<double, 4>, Span<Size, 2>);
FROM_TUPLE(Motion, In<double, 2>, In<double>);
FROM_TUPLE(Visit, Size, Size, In<Size>, double);
FROM_TUPLE(Levels, In<float, 2>, double, double);
FROM_TUPLE(Fates, In<double>, In<bool>, In<double>, bool);
FROM_TUPLE(Common, double, double, double, double, double, double, double);
FROM_TUPLE(Spatial, In<c128, 2>, In<double>, In<c128, 2>, double, double);
FROM_TUPLE(Tiles, In<float, 2>, In<float, 3>, In<float, 2>, In<double, 2>);
FROM_TUPLE(Modes, In<float, 4>, In<float>, In<float, 2>);
FROM_TUPLE(Synthesis, In<double, 2>, In<double, 2>, In<double, 2>, In<double, 2>, double, In<float, 2>);
FROM_TUPLE(Columns, In<c128, 2>, In<double>, double, double, In<double>);

}  // namespace nanobind::detail

void prgsync::bind_tiles(nb::module_& m) {
    m.attr("LANES") = lane_count();
    BIND(pack_cells), BIND(unpack_cells), BIND(pack_variances), BIND(blank_like);
    BIND(despread), BIND(inspect), BIND(write_tiles);
    BIND(recall), BIND(common_change), BIND(follow), BIND(keep);
    BIND(separate_modes), BIND(mix_antennas), BIND(filter_tiles), BIND(analyse_windows), BIND(write_windows);
    BIND(window_modes), BIND(charge_poses), BIND(turn_tiles), BIND(step_poses), BIND(add_pose_noise);
    BIND(read_slot), BIND(recall_slot), BIND(part_slot), BIND(write_slot);
    BIND(mix_estimates), BIND(blend_tiles);
}
