// The runs of spheres that kernel/spheres.h tests in each cell of its grid.
#include <nanobind/stl/array.h>
#include <nanobind/stl/tuple.h>

#include <algorithm>
#include <vector>

#include "triangles.h"

namespace {
constexpr int run = 8;

// Centres are measured from the grid's corner. A cell covers `half_width` cells about its centre.
auto index_spheres(Points centres, Input<double, nb::ndim<1>> radii, Point size, std::array<int, 3> cells, double half_width) {
    const int count = radii.shape(0);
    auto lists = allocate<int>(4ull * cells[0] * cells[1] * cells[2]);
    std::fill_n(lists.data(), lists.size(), -1);
    std::vector<std::pair<int, int>> further;  // cell, run
    const Point half = size * (half_width + 1e-3);
    const auto centre_of = [&](int i) { return Point{centres(i, 0), centres(i, 1), centres(i, 2)}; };

    for (int i = 0; i < count; ++i) {
        const Point centre = centre_of(i);
        const double r = radii(i);
        // Beyond the plane in which two spheres meet, the one's wall is inside the other. So a cell
        // that lies beyond the plane to either neighbour in the list has no need of this sphere.
        Point to[2] = {};
        double height[2] = {};
        for (int k = 0; k < 2; ++k) {
            const int j = std::clamp(i + 2 * k - 1, 0, count - 1);
            to[k] = centre_of(j) - centre;
            height[k] = (r * r + dot(to[k], to[k]) - radii(j) * radii(j)) / 2;
            for (int a = 0; a < 3; ++a) height[k] += std::abs(to[k][a]) * half[a];
        }
        int low[3], high[3];
        for (int a = 0; a < 3; ++a) {
            low[a] = std::clamp(std::ceil((centre[a] - r - half[a]) / size[a] - 0.5), 0., 1. * cells[a]);
            high[a] = std::clamp(std::floor((centre[a] + r + half[a]) / size[a] - 0.5), -1., cells[a] - 1.);
        }
        Point p;
        const auto gap2 = [&](int a, int cell) {
            p[a] = (cell + 0.5) * size[a] - centre[a];
            const double gap = std::max(std::abs(p[a]) - half[a], 0.);
            return gap * gap;
        };
        for (int z = low[2]; z <= high[2]; ++z)
            for (int y = low[1]; y <= high[1]; ++y) {
                const double room = r * r - gap2(2, z) - gap2(1, y);
                for (int x = low[0]; x <= high[0] && room > 0; ++x) {
                    if (gap2(0, x) > room || dot(p, to[0]) > height[0] || dot(p, to[1]) > height[1]) continue;
                    const int cell = (z * cells[1] + y) * cells[0] + x;
                    int* list = &lists(4ull * cell);  // for now, its last place holds its latest run
                    const int used = std::count_if(list, list + 4, [](int first) { return first >= 0; });
                    if (used && i < list[used - 1] + run) continue;
                    list[std::min(used, 3)] = i;
                    if (used >= 3) further.emplace_back(cell, i);
                }
            }
    }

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
