// The fibres of a periodic bundle. Inside, they are the unions of spheres.h.
//
// Outside, a walker is always beside several fibres, but needs only two or three spheres of each.
// So all lanes test one sphere at a time, where spheres.h has one lane test eight.
// native/fibre_index.cpp makes job.bricks: a record of four runs for each cell of the grid. A run is
// 16 × its first sphere + their number, and 0 ends the list. A last run below 0 is minus the record
// in which the list goes on. job.words holds the spheres as floats: x, y, z and radius² of each.
#pragma once
#include "spheres.h"

struct Fibres : Spheres {
    LANE Fibres(const Job& job) : Spheres(job) {}

    LANE void read_runs(I record, M where, I* runs) const {
        F fields[4];
        load4(reinterpret_cast<const float*>(lists), record, fields);
        AXES(4) runs[a] = choose(where, as_signed(as_bits(fields[a])), runs[a]);
    }

    template <bool permeable>
    LANE Found next(Place& place, const Vec<3>& d, F limit, M inside) const {
        Found event = {{limit, false, inside, d}, place.tag, d, false};
        if (any(inside)) from_inside(place, d, limit, event);
        const Vec<3> t = to_faces(place.offset, d, size, half_width);
        event.distance = choose(inside, event.distance, least(least(t[0], t[1]), least(t[2], limit)));
        return event;
    }

    LANE void among_fibres(const Place& place, const Vec<3>& d, Found& event) const {
        const M near = (!event.inside) & (event.distance > 0.f);
        I runs[4] = {0, 0, 0, 0};
        read_runs(index(place), near, runs);
        Vec<3> centre;
        AXES(3) centre[a] = from_origin(place, a);
        for (M testing = runs[0] > 0; any(testing); testing = runs[0] > 0) {
            const I sphere = runs[0] >> 4;
            F fields[4];
            load4(reinterpret_cast<const float*>(more_runs), sphere, fields);
            Vec<3> offset;
            AXES(3) offset[a] = (centre[a] - fields[a]) + place.offset[a];
            const F t = entering(dot(offset, d), dot(offset, offset) - fields[3]);
            const M sooner = testing & (t < event.distance);
            event.distance = choose(sooner, t, event.distance);
            event.sphere = choose(sooner, sphere, event.sphere);
            event.own = choose(sooner, offset, event.own);

            const M goes_on = (runs[0] & 15) > 1;
            runs[0] = choose(goes_on, runs[0] + 15, runs[1]);
            AXES(2) runs[a + 1] = choose(goes_on, runs[a + 1], runs[a + 2]);
            runs[3] = only(goes_on, runs[3]);
            const M linked = runs[0] < 0;
            if (any(linked)) read_runs(only(linked, -runs[0]), linked, runs);
        }
        const M hit = near & (event.sphere >= 0);
        event.distance = most(event.distance, F(0.f));
        event.own = along(event.own, only(hit, event.distance), d);
        event.wall = event.wall | hit;
    }

    template <bool permeable>
    LANE void refine(const Place& place, const Vec<3>& d, Found& event) const {
        if (any(!event.inside)) among_fibres(place, d, event);
        event.normal = event.own;
    }
};
