// A periodic grid of job.cells cells of job.size each. A position is a cell and an offset from its
// centre, so float32 is as exact far from the origin as near it.
#pragma once
#include "geometry.h"

template <int N>
struct GridPlace {
    I cell[N];
    Vec<N> offset;
};

// Tables that are large in three dimensions come in bricks of 4 × 4 × 4, for the cache's sake.
LANE I brick_of(const I* cell, int bricks_x, int bricks_y) {
    return ((cell[2] >> 2) * bricks_y + (cell[1] >> 2)) * bricks_x + (cell[0] >> 2);
}
LANE I within_brick(const I* cell) { return ((cell[2] & 3) << 4) | ((cell[1] & 3) << 2) | (cell[0] & 3); }

template <int N>
struct Grid : Geometry<N> {
    static constexpr bool gridded = true;
    int cells[N];
    float size[N], per_size[N];

    LANE Grid(const Job& job) {
        AXES(N) cells[a] = job.cells[a], size[a] = job.size[a], per_size[a] = 1 / size[a];
    }

    LANE I index(const GridPlace<N>& place) const {
        I index = place.cell[N - 1];
        AXES(N - 1) index = index * cells[N - 2 - a] + place.cell[N - 2 - a];
        return index;
    }

    // Go `by` whole cells along one axis, at most once round.
    LANE void shift(GridPlace<N>& place, int a, F by) const {
        place.offset[a] = place.offset[a] - by * size[a];
        const I cell = place.cell[a] + whole(by);
        place.cell[a] = cell + ((cell >> 31) & cells[a]) - only(cell > cells[a] - 1, I(cells[a]));
    }

    LANE void travel(GridPlace<N>& place, F distance, const Vec<N>& direction) const {
        place.offset = along(place.offset, distance, direction);
        AXES(N) shift(place, a, nearest(place.offset[a] * per_size[a]));
    }
};
