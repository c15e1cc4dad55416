// Poses and filters over windows of many PRGs.
//
// z is (PRG, coefficient, column, layer), rotations R are (PRG, layer, layer), and Y_i = z_i R_i. In a column
// whose variance s is in `scales`, a window's Y has the covariance s Q diag(l) Q^H + I, whose inverse is K.
#pragma once

#include <tuple>

#include "kernels/simd/rotations.h"

namespace prgsync {

// Equally large groups of PRGs. Those of one kind share their matrices.
struct Patches {
    In<Size, 2> members;   // (patch, member) PRG numbers.
    In<Size> kinds;        // (patch,).
    In<float, 2> weights;  // (patch, member) the share of each patch in a PRG's estimate.

    // Refuses patches that do not lie among that many PRGs and kinds.
    void check(Size prgs, Size kind_count) const;
};

struct WindowFilter {
    Patches windows;
    In<double, 2> values;  // l as (kind, rank).
    In<c64, 3> vectors;    // Q as (kind, member * coefficient, rank).
    In<c64, 3> synthesis;  // S, likewise: E[c | Y] = S diag(s / (s l + 1)) Q^H Y.

    // Refuses a filter that does not fit z.
    void check(In<c64, 4> z, In<double> scales) const;
};

// E[c | Y], blended over the windows and turned back by R^H.
Array<c64, 4> filter_aligned(In<c64, 4> z, In<double> scales, WindowFilter filter, In<c64, 3> rotations);

// The same with each rotation replaced by its mean M_i, given the others' (mean field):
// c_i = (W z M)_i M_i^H + W_ii z_i (I - M_i M_i^H), since a PRG's own term needs no pose and is not shrunk.
// `own_residual` is K_ii z_i and `own_estimate` is W_ii z_i. The log-likelihood is `sharpness` times the
// cost. Also returns the root mean square singular value of the M_i.
std::pair<Array<c64, 4>, double> filter_softly(In<c64, 4> z, In<double> scales, WindowFilter filter,
                                               In<c64, 3> rotations, In<c64, 4> own_residual,
                                               In<c64, 4> own_estimate, Group group, double sharpness);

// The poses' expected Hessian as L L^T, with the PRGs taken in `order` and L[i + k, i] at band[i, k].
struct Hessian {
    In<Size> order;
    In<float, 2> band;
};

// The solver stops after `iterations` steps, or when a step promises less than `tolerance` times the
// estimate's error. That is `error`, plus whatever part of the cost exceeds `explained`.
struct Stop {
    Size iterations;
    double tolerance, error, explained;
};

// Lowers the sum over the windows of tr(Y^H K Y). Returns the rotations, the steps taken and the last cost.
std::tuple<Array<c64, 3>, Size, double> solve_poses(In<c64, 4> z, In<double> scales, WindowFilter filter,
                                                    In<c64, 3> start, Hessian hessian, Group group,
                                                    Stop stop);

// The Kalman filter along each kind of window, for aligned PRGs Y_i = A_i w + noise and a state w of
// covariance P_i. With L_i L_i^H = A_i P_i A_i^H + I, these are (kind, member, coefficient, .):
struct Kalman {
    In<c64, 4> whiteners;   // L_i^-1.
    In<c64, 4> predictors;  // L_i^-1 A_i.
    In<c64, 4> gains;       // L_i^-1 A_i P_i.
};

// The members of `Kalman`, from A as (kind, member, coefficient, rank) and P_0 = I.
std::tuple<Array<c64, 4>, Array<c64, 4>, Array<c64, 4>> plan_kalman(In<c128, 4> roots);

// Rotations that align each PRG to its prediction from the earlier ones of its window. R_i minimises the
// innovation e_i = L_i^-1 (z_i R_i - A_i w), and w then moves by P_i A_i^H L_i^-H e_i.
Array<c64, 3> track_poses(In<c64, 4> z, Patches windows, Kalman kalman, Group group);

// Pairs or triplets of PRGs, the paper's cliques.
struct CliqueFilter {
    Patches cliques;
    In<float, 2> values;   // l as (clique, rank).
    In<c64, 4> analysis;   // diag(l)^(1/2) Q^H as (kind, member, rank, coefficient).
    In<c64, 4> synthesis;  // S diag(l)^(-1/2) as (kind, member, coefficient, rank).
};

// Aligns and filters each clique, with at most `sweeps` rounds of pose updates, and averages the estimates.
// Also returns the rotations (member, clique, layer, layer) and the sweeps done.
std::tuple<Array<c64, 4>, Array<c64, 4>, Size> filter_cliques(In<c64, 4> z, In<double> scales,
                                                              CliqueFilter filter, Group group, Size sweeps);

}  // namespace prgsync
