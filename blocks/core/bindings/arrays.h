// How NumPy arrays become spans, and a kernel's arrays become NumPy's.
//
// An argument must have the span's element type and number of axes. One that the kernel writes must also be
// contiguous, aligned and writable; one that it only reads is copied if it is not. Anything else is a
// TypeError. The kernel itself then checks that the shapes agree, which raises a ValueError.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/tuple.h>

#include "kernels/simd/span.h"

namespace prgsync {

namespace nb = nanobind;

// An element type as NumPy's kind ('b', 'i', 'u', 'f' or 'c') and its size.
struct Element {
    char kind;
    int bytes;
};

template <class T>
constexpr Element element_of() {
    constexpr bool complex = std::is_same_v<T, c64> || std::is_same_v<T, c128>;
    static_assert(complex || std::is_arithmetic_v<T>);
    return {complex                       ? 'c'
            : std::is_same_v<T, bool>     ? 'b'
            : std::is_floating_point_v<T> ? 'f'
            : std::is_signed_v<T>         ? 'i'
                                          : 'u',
            sizeof(T)};
}

// Keeps an argument's memory alive for the length of a call.
class Borrowed {
  public:
    Borrowed() = default;
    Borrowed(const Borrowed&) = delete;
    ~Borrowed();

    // The data and shape of `array`, or false if it does not fit.
    bool take(PyObject* array, Element element, int axes, bool writes, void*& data, Size* shape) noexcept;

  private:
    Py_buffer view_{};
    void* copy_ = nullptr;
};

// A NumPy array of `data` that frees `owner` when it goes.
nb::handle to_numpy(void* data, void* owner, Element element, int axes, const Size* shape) noexcept;

// Binds a kernel, which runs without the GIL.
template <class Function>
void def(nb::module_& module, const char* name, Function kernel) {
    module.def(name, kernel, nb::call_guard<nb::gil_scoped_release>());
}

#define BIND(kernel) def(m, #kernel, kernel)

// Binds the kernels of kernels/tiles.
void bind_tiles(nb::module_& m);

// How a signature shows an array, such as complex64[3 axes].
template <class T, int N>
constexpr auto array_name() {
    using nb::detail::const_name;
    constexpr char kind = element_of<T>().kind;
    constexpr auto whole =
        const_name<kind == 'b'>(const_name("bool"), const_name<kind == 'i'>("int", "uint"));
    constexpr auto real = const_name<kind == 'f'>(const_name("float"), whole);
    return const_name<kind == 'c'>(const_name("complex"), real) + const_name<8 * sizeof(T)>() +
           const_name("[") + const_name<std::size_t(N)>() + const_name(" axes]");
}

}  // namespace prgsync

namespace nanobind::detail {

template <class T, int N>
struct type_caster<prgsync::Span<T, N>> {
    using Bound = prgsync::Span<T, N>;
    using Plain = std::remove_const_t<T>;
    NB_TYPE_CASTER(Bound, (prgsync::array_name<Plain, N>()))

    bool from_python(handle source, uint32_t, cleanup_list*) noexcept {
        void* data = nullptr;
        const bool fits = borrowed.take(source.ptr(), prgsync::element_of<Plain>(), N, !std::is_const_v<T>,
                                        data, value.shape);
        value.data = static_cast<T*>(data);
        return fits;
    }

    prgsync::Borrowed borrowed;
};

template <class T, int N>
struct type_caster<prgsync::Array<T, N>> {
    using Bound = prgsync::Array<T, N>;
    NB_TYPE_CASTER(Bound, (prgsync::array_name<T, N>()))

    static handle from_cpp(Bound&& array, rv_policy, cleanup_list*) noexcept {
        return prgsync::to_numpy(array.data, array.release(), prgsync::element_of<T>(), N, array.shape);
    }
};

// A struct of arguments, from a tuple of its members.
template <class Struct, class... Members>
struct from_tuple {
    NB_TYPE_CASTER(Struct, const_name("tuple[") + concat(make_caster<Members>::Name...) + const_name("]"))

    bool from_python(handle source, uint32_t flags, cleanup_list* cleanup) noexcept {
        if (!PyTuple_Check(source.ptr()) || PyTuple_Size(source.ptr()) != sizeof...(Members)) return false;
        const auto convert = [&](auto&... each) {
            Py_ssize_t n = 0;
            if (!(each.from_python(PyTuple_GetItem(source.ptr(), n++), flags, cleanup) && ...)) return false;
            value = {each.value...};
            return true;
        };
        return std::apply(convert, casters);
    }

    std::tuple<make_caster<Members>...> casters;
};

#define FROM_TUPLE(Struct, ...) \
    template <>                 \
    struct type_caster<Struct> : from_tuple<Struct, __VA_ARGS__> {}

}  // namespace nanobind::detail
