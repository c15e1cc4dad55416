#include "bindings/arrays.h"

namespace prgsync {
namespace {

// NumPy's kind for a format of the buffer protocol in the machine's byte order, or 0.
char kind_of(const char* format) {
    if (!format) return 'u';
    if (*format == '@' || *format == '=') ++format;
    if (!std::strcmp(format, "Zf") || !std::strcmp(format, "Zd")) return 'c';
    if (std::strlen(format) != 1) return 0;
    if (std::strchr("fd", *format)) return 'f';
    if (std::strchr("bhilq", *format)) return 'i';
    if (std::strchr("BHILQ", *format)) return 'u';
    return *format == '?' ? 'b' : 0;
}

nb::dlpack::dtype dtype_of(Element element) {
    using Code = nb::dlpack::dtype_code;
    const Code code = element.kind == 'c'   ? Code::Complex
                      : element.kind == 'f' ? Code::Float
                      : element.kind == 'i' ? Code::Int
                      : element.kind == 'u' ? Code::UInt
                                            : Code::Bool;
    return {std::uint8_t(code), std::uint8_t(8 * element.bytes), 1};
}

}  // namespace

Borrowed::~Borrowed() {
    if (view_.obj) PyBuffer_Release(&view_);
    std::free(copy_);
}

bool Borrowed::take(PyObject* array, Element element, int axes, bool writes, void*& data,
                    Size* shape) noexcept {
    if (PyObject_GetBuffer(array, &view_, writes ? PyBUF_RECORDS : PyBUF_RECORDS_RO)) {
        PyErr_Clear();
        return false;
    }
    if (view_.ndim != axes || view_.itemsize != element.bytes || kind_of(view_.format) != element.kind) {
        return false;
    }
    for (int axis = 0; axis < axes; ++axis) shape[axis] = view_.shape[axis];
    const int alignment = element.kind == 'c' ? element.bytes / 2 : element.bytes;
    data = view_.buf;
    if (PyBuffer_IsContiguous(&view_, 'C') && reinterpret_cast<std::uintptr_t>(data) % alignment == 0)
        return true;
    if (writes || !(data = copy_ = std::malloc(view_.len + 1))) return false;
    if (!PyBuffer_ToContiguous(copy_, &view_, view_.len, 'C')) return true;
    PyErr_Clear();
    return false;
}

nb::handle to_numpy(void* data, void* owner, Element element, int axes, const Size* shape) noexcept {
    std::size_t sizes[PyBUF_MAX_NDIM];
    for (int axis = 0; axis < axes; ++axis) sizes[axis] = shape[axis];
    try {
        const nb::capsule keeper(owner, [](void* memory) noexcept { std::free(memory); });
        nb::ndarray<nb::numpy> array(data, axes, sizes, keeper, nullptr, dtype_of(element));
        return array.cast(nb::rv_policy::reference).release();
    } catch (...) {
        return PyErr_NoMemory();
    }
}

}  // namespace prgsync
