// Reading the equation's data from Python, for this module and the fit's.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include "../../simd/isa.h"
#include "equation.hpp"

namespace nb = nanobind;

namespace spinprint {

template <class T, nb::ssize_t... SHAPE>
using Array = nb::ndarray<T, nb::shape<SHAPE...>, nb::c_contig, nb::device::cpu>;
template <nb::ssize_t... SHAPE>
using In = Array<const double, SHAPE...>;
using Places = Array<const int64_t, -1>;

inline void require(bool condition, const char* message) {
  if (!condition) throw nb::value_error(message);
}

// The function that was compiled for the instruction set which spinprint.simd chooses.
inline simd::Isa chosen_isa() {
  const nb::object name = nb::module_::import_("spinprint.simd").attr("instruction_set")();
  return simd::isa_named(nb::cast<std::string>(name));
}
#if defined(__x86_64__)
#define FOR_CHOSEN_ISA(name)                        \
  (chosen_isa() == simd::Isa::avx512 ? avx512::name \
   : chosen_isa() == simd::Isa::avx2 ? avx2::name   \
                                     : baseline::name)
#else
#define FOR_CHOSEN_ISA(name) (chosen_isa(), baseline::name)
#endif

template <class A>
auto copied(const A& array) {
  return std::vector(array.data(), array.data() + array.size());
}

// With the last axis padded by zeros.
template <class A>
Doubles padded_rows(const A& array) {
  const Index size = Index(array.shape(array.ndim() - 1)), rows = size ? array.size() / size : 0;
  Doubles out(rows * padded(size));
  for (Index k = 0; k < rows; ++k)
    std::copy_n(array.data() + k * size, size, &out[k * padded(size)]);
  return out;
}

// From model.grids.Interpolant.
inline Interpolant read_interpolant(nb::handle from) {
  const auto values = nb::cast<In<-1, -1>>(from.attr("values"));
  const Index size = Index(values.shape(1));
  Interpolant f{nb::cast<Index>(from.attr("axes")), size, padded(size), {}, padded_rows(values)};
  for (const auto& [knots, entries] :
       nb::cast<std::vector<std::pair<std::vector<Doubles>, Integers>>>(from.attr("grids"))) {
    size_t count = 1;
    for (size_t p = 0; p < knots.size(); ++p) {
      require(Index(p) < f.axes || knots[p].size() == 1, "a fixed parameter has several knots");
      count *= knots[p].size();
    }
    f.grids.push_back({knots, entries});
    require(Index(knots.size()) >= f.axes && knots.size() == f.grids[0].knots.size() && count > 0 &&
                count == entries.size(),
            "a grid is not whole");
    for (int64_t entry : entries)
      require(size_t(entry) < values.shape(0), "an entry has no values");
  }
  require(f.axes >= 0 && f.axes <= MAX_AXES && !f.grids.empty(), "too many axes, or no grid");
  return f;
}

inline Encoding read_encoding(In<-1, 3, -1> axes) {
  const Index count = Index(axes.shape(2));
  return {count, padded(count), Index(axes.shape(0)), padded_rows(axes)};
}

inline Expansion read_expansion(In<-1, -1, -1> functions, Places starts, const Encoding& encoding) {
  Expansion e{Index(functions.shape(1)), encoding.width, copied(starts), padded_rows(functions)};
  require(Index(functions.shape(2)) == encoding.measurements && e.layers >= 1 &&
              (e.layers == encoding.layers || (e.layers == 1 && e.orders() == 1)),
          "the functions do not suit the measurements");
  require(e.orders() >= 1 && e.orders() <= MAX_ORDERS && e.starts[0] == 0 &&
              std::is_sorted(e.starts.begin(), e.starts.end()) &&
              e.size() == Index(functions.shape(0)),
          "the orders do not suit the functions");
  return e;
}

inline Curves read_curves(In<-1, -1> values, double end) {
  require(values.shape(0) != 1, "a table needs two steps");
  return {end, Index(values.shape(0)), Index(values.shape(1)), copied(values)};
}

}  // namespace spinprint
