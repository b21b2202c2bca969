// What a geometry is to the walk. It has:
//
//   Place                            a walker's position, small numbers whatever the distance walked
//   propose(stream, where) -> Place  uniform over the domain
//   depth(place) -> F                about the distance into the inside; negative outside
//   settle(place)                    once, before the first step
//   expect(step)                     optional: the length of the coming steps outside
//   next<permeable>(place, direction, limit, inside) -> Event
//   refine<permeable>(place, direction, event)      optional: once what `next` fetched has come
//   sealed(event) -> M               optional: this wall lets nobody through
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

template <int N>
struct Geometry {
    static constexpr int dimensions = N;  // 2 where the walls are parallel to z
    using Found = Event<N>;               // what `next` gives, and `move` takes
    static constexpr bool unit_normals = false;
    static constexpr bool bounces = false;  // plain walls are left to its own `bounce`
    static constexpr bool gridded = false;  // Place is a GridPlace, and can come from the launcher
    static constexpr bool proposes = true;  // has propose and depth
    static constexpr bool tagged = false;   // Place has a tag, which the launcher gives after the cell

    LANE void expect(float) {}
    template <class Place> LANE void settle(Place&) const {}
    template <bool permeable, class Place>
    LANE void refine(const Place&, const Vec<N>&, Found&) const {}
    LANE M sealed(const Found&) const { return false; }
    template <class Place> LANE void look_ahead(const Place&) const {}
};

// A ray from p, relative to a round wall's centre, has b = p·d and c = p·p − r².
// One that rounding has put just beyond the wall meets it at once, and so never gets further.

// The distance to the wall from outside: NaN, by the root of a negative, if missed or behind.
LANE F entering(F b, F c) { return -b - root(as_float(as_bits(b * b - c) | (as_bits(-b) & sign_bit))); }

// The distance from inside. A least chord keeps a grazing ray from creeping round for ever.
LANE F leaving(F b, F c, F radius2) { return root(most(b * b - c, 1e-6f * radius2)) - b; }

// Keep the round wall at `offset` if the ray meets it before event.distance.
template <int N>
LANE void try_round(Event<N>& event, const Vec<N>& offset, F radius2, const Vec<N>& direction) {
    const F t = entering(dot(offset, direction), dot(offset, offset) - radius2);
    event.normal = choose(t < event.distance, offset, event.normal);
    event.distance = least(t, event.distance);
}

// A wall of radius 1, within `bound`; and the sooner of two.
template <int N>
LANE Event<N> try_one(const Vec<N>& offset, const Vec<N>& direction, F bound, M inside) {
    const F t = least(entering(dot(offset, direction), dot(offset, offset) - 1.f), bound);
    return {t, t < bound, inside, offset};
}

template <int N>
LANE Event<N> try_pair(const Vec<N>& first, const Vec<N>& second, const Vec<N>& direction, F bound, M inside) {
    Event<N> event = try_one(first, direction, bound, inside);
    try_round(event, second, 1.f, direction);
    event.wall = event.distance < bound;
    return event;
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
