// The loops that make the filter of a patch of PRGs. `prgsync.sync.model.joint_filter` has the notation.
//
// The correlation W of a patch's coefficients is given by its distinct `blocks` (block, coefficient,
// coefficient), and by `which` (member, member) of them joins each pair of members.
#pragma once

#include "kernels/alignment.h"

namespace prgsync {

// Rows F with W = F^T conj(F) + E, by pivoted Cholesky until diag(G E G) is within `tolerance`, and diag(E).
// `gain` (member * coefficient,) is the diagonal of G.
std::pair<Array<c128, 2>, Array<double>> factor_correlation(In<c128, 3> blocks, In<Size, 2> which,
                                                            In<double> gain, double tolerance);

// L_n[i, j] = -Re tr((I - K^n)_ij s U_ji) for i != j, summed over the columns' variances s in `snr`, with
// rows that sum to 0: (n - 1, kind, member, member) for n = 1 and 2. The other arguments start with an axis
// of kinds.
Array<double, 4> pose_laplacians(In<c128, 3> blocks, In<Size, 3> which, In<double, 2> gains,
                                 In<double, 2> values, In<c128, 3> vectors, In<double> snr);

// Each of `count` PRGs' weighted mean (PRG, entry) of `values` (kind, member, entry).
template <class T>
Array<T, 2> average_patches(In<T, 3> values, Patches patches, Size count);

// s (unseen + the sum over the rank of |S|^2 / (l (s l + 1))) as (kind, member * coefficient, column): the
// variance of c with known poses. `unseen` is diag(E).
Array<double, 3> posterior_variance(In<c128, 3> synthesis, In<double, 2> unseen, In<double, 2> values,
                                    In<double> scales);

// The sum of the patches' symmetric `blocks` (kind, member, member) as a band matrix of `count` rows, with
// entry (i + k, i) at [i, k]. `places` (patch, member) are the members' rows.
Array<double, 2> assemble_band(In<double, 3> blocks, In<Size, 2> places, In<Size> kinds, Size count);

}  // namespace prgsync
