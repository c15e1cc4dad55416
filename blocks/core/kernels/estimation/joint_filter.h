// The loops that make the filter of a patch of PRGs. `prgsync.sync.model.joint_filter` has the notation.
//
// The correlation W of a patch's coefficients is given by its distinct `blocks` (block, coefficient,
// coefficient), and by `which` (member, member) of them joins each pair of members.
#pragma once

#include "kernels/estimation/alignment.h"

namespace prgsync {

// The blocks A_i T A_j^H of a stationary prior along frequency, T[a, b] = r(shift + a - b), and after them
// their adjoints. `analysis` is A as (kind, coefficient, subcarrier), and each row of `pairs` holds the kinds
// of i and j and the shift. `lags` is r from lag 0 on; beyond its end, the last lag stands in.
Array<c128, 3> lagged_blocks(In<c128, 3> analysis, In<Size, 2> pairs, In<c128> lags);

// Rows F with W = F^T conj(F) + E, by pivoted Cholesky until diag(G E G) is within `tolerance`; diag(E); and
// conj(F) G^2 F^T, whose eigenvalues are those of U. `gain` (member * coefficient,) is the diagonal of G.
std::tuple<Array<c128, 2>, Array<double>, Array<c128, 2>> factor_correlation(In<c128, 3> blocks,
                                                                             In<Size, 2> which,
                                                                             In<double> gain,
                                                                             double tolerance);

// Q = G F^T V diag(l)^(-1/2) and S = F^T V diag(l)^(1/2), from that matrix's eigenvalues l and its
// eigenvectors V as rows (eigenvalue, row of F).
std::pair<Array<c128, 2>, Array<c128, 2>> filter_vectors(In<c128, 2> rows, In<double> gain, In<double> values,
                                                         In<c128, 2> vectors);

// L_n[i, j] = -Re tr((I - K^n)_ij s U_ji) for i != j, summed over the columns' variances s in `snr`, with
// rows that sum to 0: (n - 1, kind, member, member) for n = 1 and 2. The other arguments start with an axis
// of kinds.
Array<double, 4> pose_laplacians(In<c128, 3> blocks, In<Size, 3> which, In<double, 2> gains,
                                 In<double, 2> values, In<c128, 3> vectors, In<double> snr);

// The diagonal of (L_1 + ridge I)^-1 L_2 as (kind, member), kept between 0 and 1.
Array<double, 2> pose_freedom(In<double, 4> laplacians, double ridge);

// Each of `count` PRGs' weighted mean (PRG, entry) of `values` (kind, member, entry).
template <class T>
Array<T, 2> average_patches(In<T, 3> values, Patches patches, Size count);

// s (unseen + the sum over the rank of |S|^2 / (l (s l + 1))) as (kind, member * coefficient, column): the
// variance of c with known poses. `unseen` is diag(E).
Array<double, 3> posterior_variance(In<c128, 3> synthesis, In<double, 2> unseen, In<double, 2> values,
                                    In<double> scales);

// The Cholesky factor L of ridge I plus the sum of the patches' symmetric `blocks` (kind, member, member),
// with L[i + k, i] at [i, k]. `places` (patch, member) are the members' rows, of `count`. If rounding has
// made the sum indefinite, the factor is that of its diagonal.
Array<float, 2> factor_band(In<double, 3> blocks, In<Size, 2> places, In<Size> kinds, Size count,
                            double ridge);

}  // namespace prgsync
