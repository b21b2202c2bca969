// The runs of spheres that kernel/spheres.h tests in each cell of its grid.
#include <nanobind/stl/array.h>
#include <nanobind/stl/tuple.h>

#include <algorithm>
#include <vector>

#include "sphere_cells.h"

namespace {
constexpr int run = 8;

auto index_spheres(Points centres, Radii radii, Point size, std::array<int, 3> cells, double half_width) {
    auto lists = allocate<int>(4ull * cells[0] * cells[1] * cells[2]);
    std::fill_n(lists.data(), lists.size(), -1);
    std::vector<std::pair<int, int>> further;  // cell, run
    for_cells_at_walls(centres, radii, size, cells, half_width, [&](int cell, int i) {
        int* list = &lists(4ull * cell);  // for now, its last place holds its latest run
        const int used = std::count_if(list, list + 4, [](int first) { return first >= 0; });
        if (used && i < list[used - 1] + run) return;
        list[std::min(used, 3)] = i;
        if (used >= 3) further.emplace_back(cell, i);
    });

    std::sort(further.begin(), further.end());
    std::vector<int> words;
    for (size_t k = 0; k < further.size(); ++k) {
        const auto [cell, first] = further[k];
        if (!k || further[k - 1].first != cell) lists(4ull * cell + 3) = words.size();
        words.push_back(first);
        if (k + 1 == further.size() || further[k + 1].first != cell) words.push_back(-1);
    }
    words.push_back(-1);
    auto more = allocate<int>(words.size());
    std::copy(words.begin(), words.end(), more.data());
    return std::make_tuple(lists, more);
}
}  // namespace

void bind_spheres(nb::module_& m) { m.def("index_spheres", index_spheres); }
