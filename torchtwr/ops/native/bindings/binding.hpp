// What the entry points share. They check every size and index, so no argument can crash a kernel.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/optional.h>

#include <algorithm>
#include <initializer_list>
#include <optional>
#include <stdexcept>
#include <string>

#include "../jobs.hpp"

namespace twr {

namespace nb = nanobind;

template <class T, int DIMENSIONS>
using In = nb::ndarray<const T, nb::ndim<DIMENSIONS>, nb::c_contig, nb::device::cpu>;
template <class T, int DIMENSIONS>
using Out = nb::ndarray<T, nb::ndim<DIMENSIONS>, nb::c_contig, nb::device::cpu>;

// A converted output would be a copy, and the result would be lost with it.
inline auto output(const char* name) { return nb::arg(name).noconvert(); }

inline void require(bool holds, const std::string& problem) {
    if (!holds) throw std::invalid_argument(problem);
}

template <class Array>
void require_shape(const Array& array, std::initializer_list<Index> shape, const char* name) {
    size_t axis = 0;
    for (const Index size : shape)
        require(Index(array.shape(axis++)) == size, std::string(name) + " has the wrong shape");
}

template <class Array>
auto data_of(const std::optional<Array>& array) {
    return array ? array->data() : nullptr;
}

// A copy, since another thread could change the array once the GIL is released.
template <class Array>
std::vector<int32_t> indices_below(const Array& array, Index limit, const char* name) {
    require(array.size() < INT32_MAX && limit < INT32_MAX, std::string(name) + " is too large");
    std::vector<int32_t> indices(array.size());
    for (size_t i = 0; i < indices.size(); ++i) {
        const int64_t index = array.data()[i];
        if (index < 0 || index >= limit) throw std::invalid_argument(std::string(name) + " has an index out of range");
        indices[i] = int32_t(index);
    }
    return indices;
}

template <class Job>
void run_without_gil(const Job& job, Index frames, int threads) {
    const nb::gil_scoped_release release;
    run(job, frames, threads);
}

// Also renumbers the states, if the section is made of butterflies.
Butterflies arrange_butterflies(TrellisJob& job);

void bind_tanner(nb::module_& module);
void bind_demapping(nb::module_& module);
void bind_estimation(nb::module_& module);
void bind_linear(nb::module_& module);
void bind_trellis(nb::module_& module);

}  // namespace twr
