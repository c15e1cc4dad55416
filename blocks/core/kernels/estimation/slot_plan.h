// The matrices that take a PRG's pilots y = A c + noise to its coefficients.
// `prgsync.receiver.dmrs.dmrs_sounding` derives them, and finds the eigenvectors between these two steps.
#pragma once

#include <tuple>

#include "kernels/simd/span.h"

namespace prgsync {

// The pilots of a whole PRG.
struct PilotLayout {
    In<Size, 2> symbol, tone;  // (CDM group, pilot) their DM-RS symbol and subcarrier.
    In<double, 3> cover;       // (CDM group, pilot, layer) what the ports send on them.
};

// A as (kind, CDM group, pilot, layer * coefficient * mode), and A diag(modes) A^H. `basis` is (kind,
// subcarrier, coefficient), `vectors` (DM-RS symbol, mode), and `modes` holds their powers.
std::pair<Array<c128, 4>, Array<c128, 4>> map_pilots(In<c128, 3> basis, In<c128, 2> vectors, In<double> modes,
                                                     PilotLayout layout);

// From A, the eigenvalues `power` (kind, CDM group, eigenvalue) and the eigenvectors E^H, and each layer's
// CDM group: A^H E / gain as (kind, layer, coefficient * mode, eigenvalue), and the gains (kind,
// coefficient).
//
// Ports that leak into each other tell less than their power suggests. The gains are those with which the
// filter of a single PRG has the exact filter's error in the last mode, at this `snr`.
std::pair<Array<c64, 4>, Array<double, 2>> match_pilots(In<c128, 4> mapping, In<double, 3> power,
                                                        In<c128, 4> forward, In<Size> groups,
                                                        In<double> modes, double snr);

}  // namespace prgsync
