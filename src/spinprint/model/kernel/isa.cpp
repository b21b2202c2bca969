// Compiled once for each instruction set, named by SPINPRINT_ISA.
#include "signals.hpp"

namespace spinprint::SPINPRINT_ISA {

void signals(const Encoding& encoding, const Expansion& expansion, const Curves& watson,
             const Fascicles& fascicles) {
  add_signals(encoding, expansion, watson, fascicles);
}

void interpolate(const Interpolant& f, Index count, const int64_t* grid, const double* points,
                 Index point_stride, Index rows, double* out) {
  interpolate_all(f, count, grid, points, point_stride, rows, out);
}

}  // namespace spinprint::SPINPRINT_ISA
