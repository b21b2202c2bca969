// What a geometry is to the walk. It has:
//
//   dimensions                       2 where the walls are parallel to z
//   Place                            a walker's position, small numbers whatever the distance walked
//   propose(stream, where) -> Place  uniform over the domain
//   depth(place) -> F                about the distance into the inside; negative outside
//   settle(place)                    once, before the first step
//   next<permeable>(place, direction, limit, inside) -> Event
//   move<permeable>(place, direction, event, through)
//
// `next` may stop short of both the limit and a wall, even at 0, where it cannot see further.
// It never asks a lane to wait for another.
#pragma once
#include "job.h"
#include "lanes.h"
#include "random.h"

template <int N>
struct Event {
    F distance;
    M wall;
    M inside;       // the side that the walker is on
    Vec<N> normal;  // at a wall; of any length or sign unless the geometry says otherwise
};

struct Geometry {
    static constexpr int in_flight = 1;  // groups of lanes that take turns, to hide memory latency
    static constexpr bool unit_normals = false;
    static constexpr bool gridded = false;  // Place is a GridPlace, and can come from the launcher
    static constexpr bool proposes = true;  // has propose and depth

    template <class Place> LANE void settle(Place&) const {}
    template <class Place> LANE void look_ahead(const Place&) const {}
};

// A ray from p, relative to a round wall's centre, has b = p·d and c = p·p − r².
// One that rounding has put just beyond the wall meets it at once, and so never gets further.

// The distance to the wall from outside: NaN if missed, and meaningless unless b < 0.
LANE F entering(F b, F c) { return -b - root(b * b - c); }

// The distance from inside. A least chord keeps a grazing ray from creeping round for ever.
LANE F leaving(F b, F c, F radius2) { return root(most(b * b - c, 1e-6f * radius2)) - b; }

// Keep the round wall at `offset` if the ray meets it before event.distance.
template <int N>
LANE void try_round(Event<N>& event, const Vec<N>& offset, F radius2, const Vec<N>& direction) {
    const F b = dot(offset, direction), t = entering(b, dot(offset, offset) - radius2);
    const M sooner = (b < 0.f) & (t < event.distance);
    event.distance = choose(sooner, t, event.distance);
    event.normal = choose(sooner, offset, event.normal);
    event.wall = event.wall | sooner;
}

// For walkers inside the round wall at `offset`, which is then the only one that they can meet.
template <int N>
LANE void try_own(Event<N>& event, const Vec<N>& offset, F radius2, const Vec<N>& direction, F limit) {
    const F t = leaving(dot(offset, direction), dot(offset, offset) - radius2, radius2);
    event.distance = choose(event.inside, least(t, limit), event.distance);
    event.normal = choose(event.inside, offset, event.normal);
    event.wall = (event.inside & (t < limit)) | ((!event.inside) & event.wall);
}

// Turn the kept wall's offset into its normal.
template <int N>
LANE void arrive(Event<N>& event, const Vec<N>& direction) {
    event.distance = most(event.distance, F(0.f));
    event.normal = along(event.normal, event.distance, direction);
}

// The distance along each axis to the faces of a box about the origin.
LANE Vec<3> to_faces(const Vec<3>& offset, const Vec<3>& direction, const float* size, F half) {
    Vec<3> t;
    AXES(3) t[a] = (flip(half * size[a], as_bits(direction[a])) - offset[a]) / direction[a];
    return t;
}
