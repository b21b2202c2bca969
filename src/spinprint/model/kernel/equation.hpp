// The data of the voxel's equation. model/expansion.py builds them.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <limits>
#include <numeric>
#include <utility>
#include <vector>

namespace spinprint {

using Index = std::ptrdiff_t;
using Doubles = std::vector<double>;
using Integers = std::vector<int64_t>;

constexpr Index MAX_AXES = 8;     // parameters that are interpolated
constexpr Index MAX_ORDERS = 64;  // even Legendre orders
constexpr Index PADDING = 8;      // rows are a whole number of the widest vectors

constexpr Index padded(Index size) { return (size + PADDING - 1) / PADDING * PADDING; }

// Entries that hold every combination of some parameter values.
struct Grid {
  std::vector<Doubles> knots;  // rising, for each parameter; one where it is fixed
  Integers entries;            // in C order
};

// A vector function of the parameters, known at the entries.
struct Interpolant {
  Index axes;  // only the first `axes` parameters have several knots
  Index size, stride;
  std::vector<Grid> grids;
  Doubles values;  // entry × stride
};

// The axes about which each measurement is expanded. A gradient with an axis of symmetry needs one
// layer. Any other is a sum over several.
struct Encoding {
  Index measurements, width, layers;  // width: the measurements, padded
  Doubles axes;                       // layer × 3 × width

  const double* axis(Index layer, Index k) const { return &axes[(layer * 3 + k) * width]; }
};

// An entry with coordinates z, along u, has the signal
// Σ_layer Σ_j z[j] · functions[j, layer, m] · P_2l(u · axes[layer, m]), l being the order of j.
struct Expansion {
  Index layers, width;
  Integers starts;    // the first function of each order, and then their number
  Doubles functions;  // function × layer × width

  Index orders() const { return Index(starts.size()) - 1; }
  Index size() const { return starts.back(); }
  const double* function(Index j, Index layer) const {
    return &functions[(j * layers + layer) * width];
  }
};

// Functions of x, at equal steps from 0 to `end`.
struct Curves {
  double end = 1;
  Index steps = 0, width = 0;
  Doubles values;  // step × width
};

// Fascicles whose signals are wanted. Arrays are in C order and belong to the caller.
struct Fascicles {
  Index count;
  const int64_t* voxel;       // fascicle: the row of `signal` to which it adds
  const double* coordinates;  // fascicle × function, times its weight
  const double* direction;    // fascicle × 3
  const double* alignment;    // fascicle: ⟨P₂⟩ of its Watson distribution
  const double* fan;          // fascicle × 3
  const double* odf;          // fascicle × harmonic; if not null, it replaces the three above
  Index harmonics;
  double* signal;  // voxel × measurement
};

// Declares functions that are compiled once for each instruction set.
#define FOR_EACH_ISA(...) \
  namespace baseline {    \
  __VA_ARGS__             \
  }                       \
  namespace avx2 {        \
  __VA_ARGS__             \
  }                       \
  namespace avx512 {      \
  __VA_ARGS__             \
  }

FOR_EACH_ISA(void signals(const Encoding&, const Expansion&, const Curves& watson,
                          const Fascicles&);
             void interpolate(const Interpolant&, Index count, const int64_t* grid,
                              const double* points, Index point_stride, Index rows, double* out);)

}  // namespace spinprint
