// The module that says which vector levels this processor runs. It is loaded before any kernel.
#include <Python.h>

namespace {

const char* levels() {
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
        const bool wide = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                          __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl");
        return wide ? "baseline avx2 avx512" : "baseline avx2";
    }
#endif
    return "baseline";
}

PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, "_core_levels", nullptr, 0, nullptr, nullptr, nullptr, nullptr, nullptr};

}  // namespace

PyMODINIT_FUNC PyInit__core_levels() {
    PyObject* module = PyModule_Create(&definition);
    if (module && PyModule_AddStringConstant(module, "supported", levels()) < 0) Py_CLEAR(module);
    return module;
}
