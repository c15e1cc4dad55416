// What Python sees as `prgsync.core.kernels`. The kernels' headers say what each does.
#include "bindings/arrays.h"
#include "kernels/equalizer.h"

namespace prgsync {
namespace {

void bind(nb::module_& m) {
    def(m, "equalize", equalize<float>);
    def(m, "equalize", equalize<double>);
}

}  // namespace
}  // namespace prgsync

// This file is linked into the module of every level, and Python calls the entry that bears the module's
// name.
NB_MODULE(_core_baseline, m) { prgsync::bind(m); }
NB_MODULE(_core_avx2, m) { prgsync::bind(m); }
NB_MODULE(_core_avx512, m) { prgsync::bind(m); }
