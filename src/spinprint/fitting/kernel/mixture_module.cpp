// The Python binding of mixtures: copies and checks a model once, and fits without the GIL.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/vector.h>

#include "binding.hpp"
#include "mixture_problem.hpp"

namespace spinprint {
namespace {

using namespace nb::literals;
using Knots = std::vector<std::vector<double>>;
template <nb::ssize_t... SHAPE>
using In = Array<const double, SHAPE...>;

template <class A>
auto copied(const A& array) {
  return std::vector(array.data(), array.data() + array.size());
}

void make_interpolant(Interpolant* self, Index axes,
                      const std::vector<std::pair<Knots, Array<const int64_t, -1>>>& grids,
                      In<-1, -1> values) {
  require(axes >= 0 && axes <= MAX_AXES && !grids.empty(), "too many axes, or no grid");
  Interpolant f{axes, Index(values.shape(1)), {}, copied(values)};
  for (const auto& [knots, entries] : grids) {
    size_t count = 1;
    for (size_t p = 0; p < knots.size(); ++p) {
      require(Index(p) < axes || knots[p].size() == 1, "a fixed parameter has several knots");
      count *= knots[p].size();
    }
    require(Index(knots.size()) >= axes && knots.size() == grids[0].first.size() && count > 0 &&
                count == entries.size(),
            "a grid is not whole");
    f.grids.push_back({knots, copied(entries)});
    for (int64_t entry : f.grids.back().entries)
      require(size_t(entry) < values.shape(0), "an entry has no values");
  }
  new (self) Interpolant(std::move(f));
}

void check_points(const Interpolant& f, Array<const int64_t, -1> grid, In<-1, -1> points) {
  require(points.shape(0) == grid.shape(0) && points.shape(1) == f.grids[0].knots.size(),
          "points differ from their grids");
  for (size_t k = 0; k < grid.shape(0); ++k)
    require(size_t(grid(k)) < f.grids.size(), "there is no such grid");
}

void interpolate(const Interpolant& f, Array<const int64_t, -1> grid, In<-1, -1> points,
                 Array<double, -1, -1> out) {
  check_points(f, grid, points);
  require(out.shape(0) == grid.shape(0) && Index(out.shape(1)) == f.rank, "the output differs");
  std::vector<double> vectors((1 + f.axes) * f.rank);
  for (size_t k = 0; k < grid.shape(0); ++k) {
    f.at(vectors.data(), grid(k), points.data() + k * points.shape(1));
    std::copy_n(vectors.data(), f.rank, out.data() + k * f.rank);
  }
}

void make_family(Family* self, const Interpolant& f, In<-1, -1, -1> table,
                 Array<const int64_t, -1> shell, In<-1> mean, In<-1> spread,
                 Array<const int64_t, -1> grid, In<-1, -1> centre, In<-1, -1> sd, In<-1> prior) {
  const size_t rank = f.rank, cells = grid.size();
  require(rank > 0 && rank % RANK_MULTIPLE == 0 && table.shape(2) == rank && table.shape(1) > 0 &&
              mean.size() == rank && spread.size() == rank,
          "ranks differ or are not padded");
  check_points(f, grid, centre);
  require(cells > 0 && sd.shape(0) == cells && Index(sd.shape(1)) == f.axes && prior.size() == cells,
          "cells differ");
  for (size_t m = 0; m < shell.size(); ++m)
    require(size_t(shell(m)) < table.shape(0), "a shell lies outside the table");
  new (self) Family{f, Index(table.shape(1)), Index(centre.shape(1)), copied(table), copied(shell),
                    copied(mean), copied(spread), copied(grid), copied(centre), copied(sd),
                    copied(prior), {}, {}};
  self->fill_cell_vectors();
}

void make_model(MixtureModel* self, Tissue tissue, Index fascicles,
                const std::vector<Family>& families,
                In<3, -1> gradient, In<-1> repeats, double dictionary_error, In<-1, -1> watson,
                In<-1, 3> rician, double rician_end, In<-1, -1> at_gradients, In<-1, 3> sphere,
                In<-1, -1> at_vertices, In<-1> remainder, In<-1, -1> response,
                In<-1, -1> response_gram) {
  const size_t n = repeats.size(), harmonics = at_vertices.shape(1);
  require(!families.empty() && n > 0, "the model is empty");
  require(fascicles >= 1 && fascicles <= MAX_FASCICLES, "too many fascicles, or none");
  const size_t orders = families[0].orders;
  for (const Family& family : families) require(family.shell.size() == n, "measurements differ");
  require(gradient.shape(1) == n && at_gradients.shape(0) == n && response.shape(1) == n,
          "measurements differ");
  require(watson.shape(0) > 1 && watson.shape(1) == orders && remainder.size() == orders &&
              rician.shape(0) != 1,
          "orders or curves differ");
  require(at_vertices.shape(0) == sphere.shape(0) && at_gradients.shape(1) == harmonics &&
              (response.shape(0) == 0 || response.shape(0) == harmonics) &&
              response_gram.size() == response.shape(0) * harmonics &&
              (tissue != Tissue::ODF || harmonics + 1 == orders * (2 * orders - 1)),
          "harmonics differ");
  new (self) MixtureModel{tissue, Index(n), fascicles, families, copied(gradient), copied(repeats),
                          dictionary_error, {1, Index(orders), copied(watson)},
                          {rician_end, 3, copied(rician)}, Index(harmonics), copied(at_gradients),
                          copied(sphere), copied(at_vertices), copied(remainder), copied(response),
                          copied(response_gram)};
}

void fit(const MixtureModel& model, In<-1, -1> signal, In<-1> sigma, In<-1> sigma_freedom,
         bool estimate, Array<double, -1, MAX_FASCICLES, 3> direction,
         Array<double, -1, MAX_FASCICLES, 2> odi, Array<double, -1, -1> odf,
         Array<int64_t, -1, -1> grid, Array<double, -1, -1> weight,
         Array<double, -1, -1, -1, 3> moments, Array<double, -1, -1> fitted,
         Array<double, -1, 3> residual, [[maybe_unused]] bool baseline) {
  const size_t count = signal.shape(0), n = model.measurements;
  const size_t components = model.families.size() + model.fascicles - 1;
  for (size_t rows : {sigma.shape(0), sigma_freedom.shape(0), direction.shape(0), odi.shape(0),
                      odf.shape(0), grid.shape(0), weight.shape(0), moments.shape(0),
                      fitted.shape(0), residual.shape(0)})
    require(rows == count, "voxels differ");
  require(signal.shape(1) == n && fitted.shape(1) == n && Index(odf.shape(1)) == model.harmonics,
          "measurements or harmonics differ");
  for (size_t columns : {grid.shape(1), weight.shape(1), moments.shape(1)})
    require(columns == components, "components differ");
  for (const Family& family : model.families)
    require(size_t(family.parameters) <= moments.shape(2), "parameters differ");
  require(!estimate || !model.response.empty(), "the model cannot estimate directions");

  const MixtureVoxels voxels{Index(count), Index(components), Index(moments.shape(2)), estimate,
                             signal.data(), sigma.data(), sigma_freedom.data(), direction.data(),
                             odi.data(), odf.data(), grid.data(), weight.data(), moments.data(),
                             fitted.data(), residual.data()};
  nb::gil_scoped_release released;
#if defined(__x86_64__)
  if (!baseline && has_avx2()) return fit_avx2(model, voxels);
#endif
  fit_baseline(model, voxels);
}

}  // namespace

void bind_mixtures(nb::module_& module) {
  nb::enum_<Tissue>(module, "Tissue")
      .value("parallel", Tissue::PARALLEL)
      .value("dispersed", Tissue::DISPERSED)
      .value("odf", Tissue::ODF)
      .value("powder", Tissue::POWDER);
  nb::class_<Interpolant>(module, "Interpolant")
      .def("__init__", &make_interpolant, "axes"_a, "grids"_a, "values"_a)
      .def("__call__", &interpolate, "grid"_a, "points"_a, "out"_a.noconvert());
  nb::class_<Family>(module, "Family")
      .def("__init__", &make_family, "coordinates"_a, "table"_a, "shell"_a, "mean"_a, "spread"_a,
           "grid"_a, "centre"_a, "sd"_a, "prior"_a);
  nb::class_<MixtureModel>(module, "Mixture")
      .def("__init__", &make_model, "tissue"_a, "fascicles"_a, "families"_a, "gradient"_a,
           "repeats"_a, "dictionary_error"_a, "watson"_a, "rician"_a, "rician_end"_a, "at_gradients"_a,
           "sphere"_a, "at_vertices"_a, "remainder"_a, "response"_a, "response_gram"_a)
      .def("fit", &fit, "signal"_a, "sigma"_a, "sigma_freedom"_a, "estimate"_a,
           "direction"_a.noconvert(), "odi"_a.noconvert(), "odf"_a.noconvert(),
           "grid"_a.noconvert(), "weight"_a.noconvert(), "moments"_a.noconvert(),
           "fitted"_a.noconvert(), "residual"_a.noconvert(), "baseline"_a);
}

}  // namespace spinprint
