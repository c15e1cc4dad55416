// What Python sees as `prgsync.core.kernels`. The kernels' headers say what each does.
#include "bindings/arrays.h"
#include "kernels/detection/equalizer.h"
#include "kernels/estimation/alignment.h"
#include "kernels/estimation/joint_filter.h"
#include "kernels/estimation/learning.h"
#include "kernels/estimation/scores.h"
#include "kernels/estimation/slot_plan.h"
#include "kernels/estimation/slot_screen.h"
#include "kernels/estimation/sounding.h"
#include "kernels/ofdm/demodulator.h"
#include "kernels/simd/rotations.h"
#include "kernels/simulation/simulation.h"

using namespace prgsync;

namespace nanobind::detail {

template <>
struct type_caster<Group> {
    NB_TYPE_CASTER(Group, const_name("Literal['U', 'O', 'SO']"))

    bool from_python(handle source, uint32_t, cleanup_list*) noexcept {
        const auto is = [&](const char* name) {
            return !PyUnicode_CompareWithASCIIString(source.ptr(), name);
        };
        if (!PyUnicode_Check(source.ptr())) return false;
        value = is("U") ? Group::unitary : is("O") ? Group::orthogonal : Group::special;
        return value != Group::special || is("SO");
    }
};

FROM_TUPLE(Patches, In<Size, 2>, In<Size>, In<float, 2>);
FROM_TUPLE(WindowFilter, Patches, In<double, 2>, In<c64, 3>, In<c64, 3>);
FROM_TUPLE(CliqueFilter, Patches, In<float, 2>, In<c64, 4>, In<c64, 4>);
FROM_TUPLE(Hessian, In<Size>, In<float, 2>);
FROM_TUPLE(Stop, Size, double, double, double);
FROM_TUPLE(Kalman, In<c64, 4>, In<c64, 4>, In<c64, 4>);
FROM_TUPLE(Candidate, In<c64, 4>, In<double, 3>, In<double>);
FROM_TUPLE(Reduction, In<c64, 4>, In<Size>, In<Size>, In<float, 2>, In<float, 2>);
FROM_TUPLE(PilotSums, In<Size>, In<double>, In<c128>, In<double>);
FROM_TUPLE(Bumps, In<c128, 2>, In<double>, In<Size>, In<Size>, In<Size>, Size, double);
FROM_TUPLE(PilotLayout, In<Size, 2>, In<Size, 2>, In<double, 3>);
FROM_TUPLE(ScreenLayout, In<Size>, In<Size>, In<Size, 2>, In<Size, 2>, In<float, 2>, In<bool>, In<bool>, Size,
           double, double);

}  // namespace nanobind::detail

namespace {

void bind(nb::module_& m) {
    BIND(nearest_rotations), BIND(expected_rotations);
    BIND(filter_aligned), BIND(filter_softly), BIND(filter_cliques);
    BIND(solve_poses), BIND(plan_kalman), BIND(track_poses);
    BIND(shrink), BIND(score), BIND(add_freedom), BIND(blend);

    BIND(screen_slot);
    BIND(descramble), BIND(project_pilots), BIND(reduce_pilots), BIND(expand_slot);
    BIND(antenna_covariance), BIND(antenna_mixing), BIND(unmix_antennas);

    BIND(map_pilots), BIND(match_pilots), BIND(lagged_blocks), BIND(factor_correlation), BIND(filter_vectors);
    BIND(pose_laplacians), BIND(pose_freedom), BIND(factor_band), BIND(posterior_variance);
    def(m, "average_patches", average_patches<double>);
    def(m, "average_patches", average_patches<float>);

    BIND(pilot_moments), BIND(add_residuals), BIND(noise_profile), BIND(positive_median), BIND(fit_bumps);
    BIND(mix_bumps), BIND(unsmoothed_cells), BIND(tapered_power), BIND(learn_paths);

    def(m, "transform_windows", transform_windows<float>);
    def(m, "transform_windows", transform_windows<double>);
    def(m, "lagged_products", lagged_products<float>);
    def(m, "lagged_products", lagged_products<double>);
    BIND(pair_sums), BIND(band_merits);

    bind_tiles(m);

    def(m, "equalize", equalize_whitened<float>);
    def(m, "equalize", equalize_whitened<double>);

    BIND(fill_noise), BIND(fill_levels), BIND(orthonormalize), BIND(sum_sinusoids), BIND(unfold),
        BIND(propagate);
}

}  // namespace

// This file is linked into the module of every level, and Python calls the entry that bears the module's
// name.
NB_MODULE(_core_baseline, m) { bind(m); }
NB_MODULE(_core_avx2, m) { bind(m); }
NB_MODULE(_core_avx512, m) { bind(m); }
