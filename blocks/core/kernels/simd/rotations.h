// Nearest rotations and expected rotations of matrices F (count, d, d).
#pragma once

#include "kernels/simd/span.h"

namespace prgsync {

// U(d), O(d) and SO(d).
enum class Group { unitary, orthogonal, special };

// The group element R that maximises Re tr(R^H F): U V^H, the orthogonal Procrustes solution.
Array<c64, 3> nearest_rotations(In<c64, 3> f, Group group);

// About the mean of R under the density exp(b Re tr(R^H F)), with b = 2 for U(d) and 1 otherwise.
Array<c64, 3> expected_rotations(In<c64, 3> f, Group group);

}  // namespace prgsync
