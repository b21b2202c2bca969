// Open space, and the inside of one closed pore about the origin.
#pragma once
#include "geometry.h"

struct Open : Geometry<3> {
    static constexpr bool unit_normals = true;
    struct Place {};

    LANE Open(const Job&) {}
    LANE Place propose(Stream&, M) const { return {}; }
    LANE F depth(const Place&) const { return -1.f; }
    template <bool permeable>
    LANE Event<3> next(Place&, const Vec<3>& d, F limit, M inside) const { return {limit, false, inside, d}; }
    template <bool permeable>
    LANE void move(Place&, const Vec<3>&, const Event<3>&, M) const {}
};

// The first `Round` axes meet a round wall, and the others flat ones job.size apart.
// Each walker draws its radius from the job.cells[0] equally likely ones in job.records.
template <int N, int Round>
struct Pore : Geometry<N> {
    struct Place {
        Vec<N> at;
        F radius;
    };
    const Job& job;

    LANE Pore(const Job& job) : job(job) {}

    LANE Place propose(Stream& stream, M where) const {
        Place place;
        place.radius = 0.f;
        if constexpr (Round > 0) {
            const I pick = whole((stream.centred(where) + 0.5f) * float(job.cells[0]) - 0.5f);
            place.radius = gather(job.records, choose(pick < job.cells[0], pick, I(0)));
        }
        AXES(N) place.at[a] = stream.centred(where) * (a < Round ? 2.f * place.radius : F(job.size[a]));
        return place;
    }

    LANE F depth(const Place& place) const {
        F depth = far, distance2 = 0.f;
        AXES(Round) distance2 = distance2 + place.at[a] * place.at[a];
        if constexpr (Round > 0) depth = place.radius - root(distance2);
        AXES(N - Round) depth = least(depth, 0.5f * job.size[Round + a] - absolute(place.at[Round + a]));
        return depth;
    }

    template <bool permeable>
    LANE Event<N> next(Place& place, const Vec<N>& d, F limit, M inside) const {
        Event<N> event = {limit, false, inside, d};
        if constexpr (Round > 0) {
            const F radius2 = place.radius * place.radius;
            F b = 0.f, c = -radius2, across2 = 0.f;
            AXES(Round) b = b + place.at[a] * d[a], c = c + place.at[a] * place.at[a];
            AXES(Round) across2 = across2 + d[a] * d[a];
            const F t = Round == N ? leaving(b, c, radius2)
                                   : leaving(b, across2 * c, across2 * radius2) / across2;
            event.wall = t < limit;
            event.distance = most(least(t, limit), F(0.f));
            AXES(N) event.normal[a] = a < Round ? place.at[a] + event.distance * d[a] : F(0.f);
        }
        if constexpr (Round < N) {
            const Vec<3> t = to_faces(place.at, d, job.size, 0.5f);
            for (int flat = Round; flat < N; ++flat) {
                const M sooner = t[flat] < event.distance;
                event.distance = most(least(t[flat], event.distance), F(0.f));
                event.wall = event.wall | sooner;
                AXES(N) event.normal[a] = choose(sooner, F(a == flat ? 1.f : 0.f), event.normal[a]);
            }
        }
        return event;
    }

    template <bool permeable>
    LANE void move(Place& place, const Vec<N>& d, const Event<N>& event, M) const {
        place.at = along(place.at, event.distance, d);
    }
};
