// The equation on 16-byte vectors, which every x86-64 and ARM64 processor has.
#define VECTOR_BYTES 16
#include "signals.hpp"

void spinprint::signals_baseline(const Encoding& encoding, const Expansion& expansion,
                           const Curves& watson, const Fascicles& fascicles) {
  signals(encoding, expansion, watson, fascicles);
}

void spinprint::interpolate_baseline(const Interpolant& f, Index count, const int64_t* grid,
                               const double* points, Index point_stride, Index rows, double* out) {
  interpolate_all(f, count, grid, points, point_stride, rows, out);
}
