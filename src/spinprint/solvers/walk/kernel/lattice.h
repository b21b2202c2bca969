// Cylinders of radius 1 on a hexagonal or square lattice, with a neighbour along x.
// job.shape: the spacing; x and y of the other neighbour in the first quadrant; and how far it is
// from any point to its third nearest cylinder.
#pragma once
#include "geometry.h"

struct Lattice : Geometry<2> {
    using Place = Vec<2>;  // from the nearest cylinder's centre, or one next to it
    float spacing, other_x, other_y, reach, bisector;
    bool short_steps = false;

    LANE Lattice(const Job& job)
        : spacing(job.shape[0]), other_x(job.shape[1]), other_y(job.shape[2]), reach(job.shape[3]),
          bisector((spacing - other_x) / other_y) {}

    LANE void expect(float step) { short_steps = step < 0.499f * (spacing - 2); }

    // The same point, from the neighbour that it lies towards.
    LANE Place from_neighbour(const Place& p) const {
        const M steep = absolute(p[1]) > bisector * absolute(p[0]);
        return {{p[0] - flip(choose(steep, F(other_x), F(spacing)), as_bits(p[0])),
                 p[1] - flip(only(steep, F(other_y)), as_bits(p[1]))}};
    }

    LANE Place recentred(const Place& p) const {
        const Place other = from_neighbour(p);
        return choose(dot(other, other) < dot(p, p), other, p);
    }

    LANE Place propose(Stream& stream, M where) const {
        const F x = spacing * stream.centred(where), y = other_y * stream.centred(where);
        return recentred({{x, y}});
    }

    LANE F depth(const Place& p) const { return 1.f - root(dot(p, p)); }

    template <bool permeable>
    LANE Event<2> next(Place& p, const Vec<2>& d, F limit, M inside) const {
        // A move shorter than half the gap can only meet the nearest cylinder.
        Event<2> event = short_steps ? try_one(p, d, limit, inside)
                                     : try_pair(p, from_neighbour(p), d, least(limit, F(reach)), inside);
        if constexpr (permeable) try_own(event, p, 1.f, d, limit);
        arrive(event, d);
        return event;
    }

    template <bool permeable>
    LANE void move(Place& p, const Vec<2>& d, const Event<2>& event, M) const {
        p = recentred(along(p, event.distance, d));
    }
};
