// The runs of spheres that kernel/fibres.h tests in each cell of its grid.
#include <nanobind/stl/array.h>

#include <vector>

#include "sphere_cells.h"

namespace {
constexpr int longest_run = 15;

Output<int> index_fibres(Points centres, Radii radii, Point size, std::array<int, 3> cells, double half_width) {
    const size_t count = 1ull * cells[0] * cells[1] * cells[2];
    std::vector<int> runs(4 * count), latest(count);  // each cell's latest run, by its place in `runs`
    for (size_t cell = 0; cell < count; ++cell) latest[cell] = 4 * cell;
    for_cells_at_walls(centres, radii, size, cells, half_width, [&](int cell, int sphere) {
        int& at = latest[cell];
        const int length = runs[at] & 15;
        if (length && length < longest_run && (runs[at] >> 4) + length == sphere) {
            ++runs[at];
            return;
        }
        if (length && at % 4 == 3) {  // the record is full, and its last run makes way for a link
            const int record = runs.size() / 4, last = runs[at];
            runs.insert(runs.end(), {last, 0, 0, 0});
            runs[at] = -record, at = 4 * record;
        }
        at += length > 0;
        runs[at] = 16 * sphere + 1;
    });
    auto table = allocate<int>(runs.size());
    std::copy(runs.begin(), runs.end(), table.data());
    return table;
}
}  // namespace

void bind_fibres(nb::module_& m) { m.def("index_fibres", index_fibres); }
