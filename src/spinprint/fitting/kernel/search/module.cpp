// The Python binding: checks shapes, picks the instruction set and releases the GIL.
#include <nanobind/stl/optional.h>

#include "../../../model/kernel/binding.hpp"
#include "problem.hpp"

using namespace nb::literals;
using namespace spinprint;

namespace {

void search(Array<const double, -1, -1, -1> table, Array<const int64_t, -1> terms,
            Array<const int64_t, -1, -1> shell, Array<const double, -1, -1, 3> gradient,
            Array<const double, -1, -1> coordinates, Array<const double, -1> water,
            Array<const double, -1, -1> values, Array<const double, -1> coarseness,
            Array<const double, -1, -1> signal, Array<const double, -1, 2, 3> direction,
            std::optional<In<-1, 3, 3>> deviation, In<-1, -1> own_water,
            Array<const double, -1> sigma, Array<const double, -1> explained,
            Array<int64_t, -1, 2> entry, Array<double, -1, 3> weight, Array<double, -1, 2> residual,
            Array<double, -1, 2, -1, 2> moments) {
  const size_t n = shell.shape(1), count = signal.shape(0);
  const Model model{Index(n),
                    Index(values.shape(1)),
                    Index(coordinates.shape(1)),
                    Index(table.shape(2)),
                    Index(table.shape(1)),
                    Index(values.shape(0)),
                    Index(shell.shape(0)),
                    table.data(),
                    terms.data(),
                    shell.data(),
                    gradient.data(),
                    coordinates.data(),
                    water.data(),
                    values.data(),
                    coarseness.data()};
  require(!deviation || (deviation->shape(0) == count && own_water.shape(0) == count &&
                         own_water.shape(1) == n),
          "the deviations differ from the voxels");
  require(gradient.shape(0) == shell.shape(0) && gradient.shape(1) == n && water.shape(0) == n &&
              signal.shape(1) == n,
          "measurements differ");
  require(direction.shape(0) == count && sigma.shape(0) == count && entry.shape(0) == count &&
              explained.shape(0) == count && weight.shape(0) == count &&
              residual.shape(0) == count && moments.shape(0) == count,
          "voxels differ");
  require(coordinates.shape(0) == table.shape(2) && terms.shape(0) == table.shape(0) &&
              moments.shape(2) == values.shape(0) && coarseness.size() == values.shape(1),
          "ranks, shells or parameters differ");
  require(model.rank > 0 && model.max_terms > 0 && model.entries > 0, "the model is empty");
  require(model.rank % RANK_MULTIPLE == 0 && model.stride % ENTRY_MULTIPLE == 0 &&
              model.stride >= model.entries,
          "the coordinates are not padded");
  for (size_t m = 0; m < shell.size(); ++m)
    require(size_t(shell.data()[m]) < terms.shape(0) &&
                size_t(terms(shell.data()[m])) <= table.shape(1),
            "a shell lies outside the table");

  const Voxels voxels{
      Index(count),     signal.data(),   direction.data(), deviation ? deviation->data() : nullptr,
      own_water.data(), sigma.data(),    explained.data(), entry.data(),
      weight.data(),    residual.data(), moments.data()};
  const auto run = FOR_CHOSEN_ISA(search);
  nb::gil_scoped_release released;
  run(model, voxels);
}

}  // namespace

namespace spinprint {
void bind_posterior(nb::module_& module);
}

NB_MODULE(_search, module) {
  module.attr("RANK_MULTIPLE") = RANK_MULTIPLE;
  module.attr("ENTRY_MULTIPLE") = ENTRY_MULTIPLE;
  module.def("search", &search, "table"_a, "terms"_a, "shell"_a, "gradient"_a, "coordinates"_a,
             "water"_a, "values"_a, "coarseness"_a, "signal"_a, "direction"_a, "deviation"_a.none(),
             "own_water"_a, "sigma"_a, "explained"_a, "entry"_a.noconvert(), "weight"_a.noconvert(),
             "residual"_a.noconvert(), "moments"_a.noconvert());
  bind_posterior(module);
}
