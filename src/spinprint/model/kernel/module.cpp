// The Python binding of the equation: checks shapes, picks the instruction set, releases the GIL.
#include <nanobind/stl/optional.h>

#include "binding.hpp"

using namespace nb::literals;
using namespace spinprint;

namespace {

void interpolate(nb::handle function, Places grid, In<-1, -1> points,
                 Array<double, -1, -1, -1> out) {
  const Interpolant f = read_interpolant(function);
  const Index count = Index(grid.shape(0)), rows = Index(out.shape(1));
  require(Index(points.shape(0)) == count && Index(points.shape(1)) >= f.axes &&
              Index(out.shape(0)) == count && rows <= 1 + f.axes && Index(out.shape(2)) == f.size,
          "the points or the output do not suit the function");
  for (Index k = 0; k < count; ++k) require(size_t(grid(k)) < f.grids.size(), "no such grid");
  const auto run = FOR_CHOSEN_ISA(interpolate);
  nb::gil_scoped_release released;
  run(f, count, grid.data(), points.data(), Index(points.shape(1)), rows, out.data());
}

void add_signals(In<-1, 3, -1> axes, In<-1, -1, -1> functions, Places starts, In<-1, -1> watson,
                 Places voxel, In<-1, -1> coordinates, In<-1, 3> direction, In<-1> alignment,
                 In<-1, 3> fan, std::optional<In<-1, -1>> odf, Array<double, -1, -1> signal) {
  const Encoding encoding = read_encoding(axes);
  const Expansion expansion = read_expansion(functions, starts, encoding);
  const Curves means = read_curves(watson, 1);
  const size_t count = voxel.shape(0);
  require(coordinates.shape(0) == count && direction.shape(0) == count && fan.shape(0) == count &&
              alignment.shape(0) == count && (!odf || (odf->shape(0) == count && odf->shape(1))),
          "the fascicles differ in number");
  require(coordinates.shape(1) == functions.shape(0) && signal.shape(1) == axes.shape(2) &&
              means.steps && means.width >= expansion.orders(),
          "the functions, the measurements or the orders differ");
  for (size_t k = 0; k < count; ++k) require(size_t(voxel(k)) < signal.shape(0), "no such voxel");
  const Fascicles all{
      Index(count),     voxel.data(), coordinates.data(),          direction.data(),
      alignment.data(), fan.data(),   odf ? odf->data() : nullptr, odf ? Index(odf->shape(1)) : 0,
      signal.data()};
  const auto run = FOR_CHOSEN_ISA(signals);
  nb::gil_scoped_release released;
  run(encoding, expansion, means, all);
}

}  // namespace

NB_MODULE(_equation, module) {
  module.def("interpolate", &interpolate, "function"_a, "grid"_a, "points"_a, "out"_a.noconvert());
  module.def("add_signals", &add_signals, "axes"_a, "functions"_a, "starts"_a, "watson"_a,
             "voxel"_a, "coordinates"_a, "direction"_a, "alignment"_a, "fan"_a, "odf"_a.none(),
             "signal"_a.noconvert());
}
