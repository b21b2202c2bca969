// A gridded geometry whose box does not repeat. Walkers stop just short of its faces, so G never
// sees beyond them. At a wall they are reflected. At a mirror they go on into the tissue's image:
// G then gets their direction flipped along that axis, and its normals are flipped back.
#pragma once
#include "grid.h"

template <class G>
struct Boxed : G {
    struct Place : G::Place {
        U image;  // a bit an axis
    };
    struct Found : G::Found {
        F to_face;  // `far` if the step ends first
        U face;     // its axis's bit
    };
    // In cells from the last one's centre. Rounding errs a thousand times less than the margin.
    static constexpr float edge = 0.4999f;
    int boundary;  // job.shape[3]

    LANE Boxed(const Job& job) : G(job), boundary(job.shape[3]) {}

    static LANE Vec<3> seen(const Place& place, const Vec<3>& v) {
        Vec<3> flipped;
        AXES(3) flipped[a] = flip(v[a], place.image << (31 - a));
        return flipped;
    }

    template <bool permeable>
    LANE Found next(Place& place, const Vec<3>& heading, F limit, M inside) const {
        const Vec<3> d = seen(place, heading);
        F to_face = far;
        U face = 0u;
        if (boundary != periodic) AXES(3) {
            const M down = as_signed(as_bits(d[a])) < 0;
            const F cells_ahead = to_float(choose(down, place.cell[a], this->cells[a] - 1 - place.cell[a]));
            const F room = most((cells_ahead + edge) * this->size[a] - flip(place.offset[a], as_bits(d[a])), F(0.f));
            const F speed = absolute(d[a]);
            const M sooner = room < limit * speed;
            if (!any(sooner)) continue;
            limit = choose(sooner, room / speed, limit);
            to_face = choose(sooner, limit, to_face), face = choose(sooner, U(1u << a), face);
        }
        return {G::template next<permeable>(place, d, limit, inside), to_face, face};
    }

    template <bool permeable>
    LANE void refine(Place& place, const Vec<3>& heading, Found& event) const {
        G::template refine<permeable>(place, seen(place, heading), event);
        event.face = only((!event.wall) & (event.distance >= event.to_face), event.face);
        event.normal = seen(place, event.normal);
        if (boundary == wall) {
            const M hit = !(event.face == 0u);
            event.wall = event.wall | hit;
            AXES(3) event.normal[a] = choose(hit, only(event.face == (1u << a), F(1.f)), event.normal[a]);
        }
    }

    LANE M sealed(const Found& event) const { return G::sealed(event) | !(event.face == 0u); }

    template <bool permeable>
    LANE void move(Place& place, const Vec<3>& heading, const Found& event, M through) const {
        G::template move<permeable>(place, seen(place, heading), event, through);
        if (boundary == mirror) place.image = place.image ^ event.face;
    }

    // In the order of regions.BOUNDARIES.
    static constexpr int periodic = 0, mirror = 1, wall = 2;
};
