// The figures by which `receiver/faults/slot_screen.py` tells an ordinary slot from a doubtful one.
#pragma once

#include "kernels/simd/span.h"

namespace prgsync {

// An allocation without gaps, with two or more single DM-RS symbols.
struct ScreenLayout {
    In<Size> symbols;        // (DM-RS symbol,)
    In<Size> data;           // The allocation's other symbols, rising.
    In<Size, 2> neighbours;  // (pair, 2) a DM-RS symbol's number, and a data symbol beside it.
    In<Size, 2> tones;       // (CDM group, pilot) the subcarriers within an RB.
    In<float, 2>
        directions;   // (direction, pilot) mean, peak and valley of each cover code, then noise alone.
    In<bool> stated;  // (port,) whether the allocation has it.
    In<bool> within;  // (RB - 1,) whether the next RB is in the same PRG.
    Size cdm_groups;
    double boost;          // The DM-RS's power over the data's.
    double earliest_mean;  // See `dmrs_survey.EARLIEST_MEAN`.
};

// The entries of `slot_screen.Figures`, which says what they mean, for a slot (14, subcarrier, rx).
// `descrambler` is (DM-RS symbol, pilot, RB). `flipped` (DM-RS symbol - 1, pilot, RB) is 1 where the other
// n_scid changes its sign against it by the next symbol, and else 0.
Array<double> screen_slot(In<c64, 3> grid, In<c64, 3> descrambler, In<float, 3> flipped, ScreenLayout layout);

}  // namespace prgsync
