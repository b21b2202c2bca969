// A periodic pack of discs or spheres. Each grid cell has a chain of records in job.records:
// two walls (centre from the cell's, and radius²), the radius of the ball about the cell's centre
// that no later wall reaches, and the next record (0 for none). A lane reads one record a turn.
#pragma once
#include "grid.h"

template <int N>
struct Pack : Grid<N> {
    static constexpr int quarters = N;  // of 16 bytes: 2 (N + 1) + 2 floats, rounded up
    struct Place : GridPlace<N> {
        I record;
        F nearest_wall;   // so far along the chain
        Vec<N> wall;      // its offset; for a walker inside, its own wall's
        F radius2;
    };
    struct Found : Event<N> {
        F limit, clear;
    };
    struct Record {
        F fields[4 * quarters];
        LANE Vec<N> offset(int wall, const Place& place) const {
            Vec<N> offset;
            AXES(N) offset[a] = place.offset[a] - fields[wall * (N + 1) + a];
            return offset;
        }
        LANE F radius2(int wall) const { return fields[wall * (N + 1) + N]; }
        LANE F clear() const { return fields[2 * N + 2]; }
        LANE I next() const { return as_signed(as_bits(fields[2 * N + 3])); }
    };
    const float* records;
    bool large;  // for the cache

    LANE Pack(const Job& job) : Grid<N>(job), records(job.records), large(job.cells[0] > (N == 2 ? 128 : 24)) {}

    LANE Record read(I at) const {
        Record record;
        const Indices first = N == 2 ? at + at : at + at + at;
        AXES(quarters) load4(records + 4 * a, first, record.fields + 4 * a);
        return record;
    }

    LANE void look_ahead(const Place& place) const {
        if (large) fetch<4 * quarters>(records, place.record);
    }

    LANE Place propose(Stream& stream, M where) const {
        Place place = {};
        AXES(N) {
            const I cell = whole((stream.centred(where) + 0.5f) * float(this->cells[a]) - 0.5f);
            place.cell[a] = choose(cell < this->cells[a], cell, I(0));
            place.offset[a] = stream.centred(where) * this->size[a];
        }
        return place;
    }

    // Also notes the wall that the walker is deepest in.
    LANE F depth(Place& place) const {
        F depth = -far;
        I at = this->index(place);
        for (M more = true; any(more);) {
            const Record record = read(at);
            for (int wall = 0; wall < 2; ++wall) {
                const Vec<N> offset = record.offset(wall, place);
                const F into = root(record.radius2(wall)) - root(dot(offset, offset));
                const M deeper = into > depth;
                depth = most(into, depth);
                place.wall = choose(deeper, offset, place.wall);
                place.radius2 = choose(deeper, record.radius2(wall), place.radius2);
            }
            more = record.next() > 0;
            at = choose(more, record.next(), at);
        }
        return depth;
    }

    LANE void settle(Place& place) const {
        depth(place);
        place.record = this->index(place);
        place.nearest_wall = far;
    }

    // The sooner of the record's two walls and the best so far. `refine` decides how far to go.
    template <bool permeable>
    LANE Found next(Place& place, const Vec<N>& d, F limit, M inside) const {
        const Record record = read(place.record);
        Event<N> event = {place.nearest_wall, false, inside, place.wall};
        AXES(2) {
            const F before = event.distance;
            try_round(event, record.offset(a, place), record.radius2(a), d);
            if constexpr (permeable)
                place.radius2 = choose((event.distance < before) & (!inside), record.radius2(a), place.radius2);
        }
        place.record = record.next();
        return {event, limit, record.clear()};
    }

    template <bool permeable>
    LANE void refine(Place& place, const Vec<N>& d, Found& event) const {
        const F b = dot(place.offset, d), room = event.clear - dot(place.offset, place.offset);
        const F seen = only(room > 0.f, root(b * b + room) - b), bound = least(seen, event.limit);
        M more = (seen <= least(event.distance, event.limit)) & (place.record > 0);
        if constexpr (permeable) more = more & (!event.inside);

        place.record = only(more, place.record);
        place.nearest_wall = choose(more, event.distance, F(far));
        event.wall = (event.distance < bound) & (!more);
        event.distance = only(!more, least(event.distance, bound));
        // Hops are kept to a few cells, so that the grid position wraps at most once.
        if constexpr (permeable) try_own(event, place.wall, place.radius2, d, least(event.limit, F(4 * this->size[0])));
        arrive(event, d);
        place.wall = event.normal;
    }

    template <bool permeable>
    LANE void move(Place& place, const Vec<N>& d, const Event<N>& event, M) const {
        this->travel(place, event.distance, d);
        const M more = place.record > 0;
        place.record = choose(more, place.record, this->index(place));
    }
};
