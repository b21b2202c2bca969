// Voxels with specular faces. job.voxels has a byte for each: bit 7 if inside; bit 6 if a voxel of
// the other side touches it, and then bit 2a or 2a + 1 if its low or high face on axis a is a wall;
// otherwise, how many voxels of its own side surround it in every direction.
// A walker changes voxel by whole-number logic wherever a wall is near, so it cannot leak.
#pragma once
#include "grid.h"

struct Mask : Grid<3> {
    static constexpr bool unit_normals = true, proposes = false;
    static constexpr int in_flight = 2;
    using Place = GridPlace<3>;
    struct Face : Event<3> {
        M near, reached;
    };
    const unsigned char* voxels;

    LANE Mask(const Job& job) : Grid<3>(job), voxels(job.voxels) {}

    template <bool permeable>
    LANE Face next(Place& place, const Vec<3>& d, F limit, M) const {
        const I code = gather(voxels, index(place));
        Face event;
        event.inside = code > 127;
        event.near = (code << 25) < 0;
        const F half = choose(event.near, F(0.5f), to_float(code & 63) + 0.49f);
        const Vec<3> t = to_faces(place.offset, d, size, half);
        const F sooner = least(t[1], t[2]), first = least(t[0], sooner);
        const M x = t[0] < sooner, y = (!x) & (t[1] < t[2]), z = !(x | y);
        event.distance = most(least(first, limit), F(0.f));
        event.reached = event.near & (first < limit) & (limit > 0.f);
        event.normal = {{only(x, flip(1.f, as_bits(d[0]))), only(y, flip(1.f, as_bits(d[1]))),
                         only(z, flip(1.f, as_bits(d[2])))}};
        const I faces = choose(x, code, choose(y, code >> 2, code >> 4));
        const M high = event.normal[0] + event.normal[1] + event.normal[2] > 0.f;
        event.wall = event.reached & (choose(high, faces << 30, faces << 31) < 0);
        return event;
    }

    template <bool permeable>
    LANE void move(Place& place, const Vec<3>& d, const Face& event, M through) const {
        place.offset = along(place.offset, event.distance, d);
        const M crosses = permeable ? (event.reached & (!event.wall)) | through : event.reached & (!event.wall);
        AXES(3) shift(place, a, choose(event.near, only(crosses, event.normal[a]),
                                       nearest(place.offset[a] * per_size[a])));
    }
};
