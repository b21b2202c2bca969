// A triangle mesh behind a sparse grid. job.bricks gives each 4 × 4 × 4 block of cells its place in
// job.words, which gives each cell its record of eight numbers in job.records:
//
//   a normal, and the two offsets along it between which all the cell's triangles lie;
//   the half-width, in cells, of the box in which no other triangle lies;
//   the first of its packets in job.triangles, and one past the last.
//
// Most steps near a wall stay clear of the slab, and test no triangle. A packet is 12 × 8 floats:
// for each of eight triangles, its outward plane and two barycentric ones, from the cell's centre.
// Triangles are slightly enlarged, so no ray slips between two.
#pragma once
#include "grid.h"

struct Mesh : Grid<3> {
    static constexpr bool unit_normals = true, proposes = false;
    static constexpr int packet = 96;
    struct Place : GridPlace<3> {
        I record;  // between `move` and `look_ahead`, its place among the words
    };
    struct Found : Event<3> {  // until it is refined, `wall` says that there may be one
        I first, end;
        F free;
    };
    const float *records, *triangles;
    const int *bricks, *words;
    float skin;  // job.shape[0]: walkers turn this far from a face, so rounding cannot carry them over

    LANE Mesh(const Job& job)
        : Grid<3>(job), records(job.records), triangles(job.triangles), bricks(job.bricks),
          words(job.words), skin(job.shape[0]) {}

    struct Ray {
        float from[3], direction[3];
        float outward;    // +1 for a walker inside, -1 outside
        float tolerance;  // this far beyond a face still counts as the walker's own side
        float distance;
        const float* hit;
    };

    LANE void try_packets(Ray& ray, int first, int end) const {
        const float limit = ray.distance;
        for (int at = first * 8; at < end * 8; at += side_by_side) {
            const float* planes = triangles + (long long)(at >> 3) * packet + (at & 7);
            Row height = load_row(planes + 24), rise = fill_row(0);
            AXES(3) {
                const Row normal = load_row(planes + 8 * a);
                height = height + normal * ray.from[a], rise = rise + normal * ray.direction[a];
            }
            height = height * ray.outward, rise = rise * ray.outward;
            // Faces stop walkers from either side, so pieces that overlap make no trap.
            const auto closing = (height < ray.tolerance) == (rise > 0);
            const Row slowness = 1 / rise, skin_time = skin * (slowness > 0 ? slowness : -slowness);
            Row crossing = -height * slowness;
            crossing = crossing > 0 ? crossing : fill_row(0);
            const Row early = crossing - skin_time, half = 0.5f * crossing;
            const Row stop = early > half ? early : half;
            const Row last = crossing < limit ? crossing : fill_row(limit);
            Row u = load_row(planes + 56), v = load_row(planes + 88);
            AXES(3) {
                const Row x = ray.from[a] + last * ray.direction[a];
                u = u + x * load_row(planes + 32 + 8 * a), v = v + x * load_row(planes + 64 + 8 * a);
            }
            unsigned hits = row_bits(closing & (stop < ray.distance) & (u >= 0) & (v >= 0) & (u + v <= 1));
            for (; hits; hits &= hits - 1) {
                const int i = lowest_bit(hits);
                if (row_item(stop, i) < ray.distance) ray.distance = row_item(stop, i), ray.hit = planes + i;
            }
        }
    }

    LANE void find_brick(Place& place) const {
        place.record = gather(bricks, brick_of(place.cell, cells[0] / 4, cells[1] / 4)) + within_brick(place.cell);
        fetch(words, place.record);
    }

    LANE void look_ahead(Place& place) const {
        place.record = gather(words, place.record);
        fetch<8>(records, place.record);
    }

    LANE void settle(Place& place) const { find_brick(place), look_ahead(place); }

    template <bool permeable>
    LANE Found next(Place& place, const Vec<3>& d, F limit, M inside) const {
        const Indices at = place.record + place.record;
        F record[8];
        AXES(2) load4(records + 4 * a, at, record + 4 * a);

        const Vec<3> t = to_faces(place.offset, d, size, record[5]), slab = {{record[0], record[1], record[2]}};
        const F free = least(least(t[0], t[1]), least(t[2], limit));
        const F start = dot(slab, place.offset), end = start + free * dot(slab, d);
        const M close = (most(start, end) > record[3]) & (least(start, end) < record[4]) & (limit > 0.f);
        const I first = as_signed(as_bits(record[6]));
        for (auto todo = lane_bits(close); todo; todo &= todo - 1)
            AXES(12) prefetch(triangles + (long long)lane(first, lowest_bit(todo)) * packet + 16 * a);
        return {{free, close, inside, d}, first, as_signed(as_bits(record[7])), free};
    }

    template <bool permeable>
    LANE void refine(const Place& place, const Vec<3>& d, Found& event) const {
        const F outward = choose(event.inside, F(1.f), F(-1.f));
        for (auto todo = lane_bits(event.wall); todo; todo &= todo - 1) {
            const int i = lowest_bit(todo);
            // A walker that has just been let through is still within the skin.
            Ray ray = {{}, {}, lane(outward, i), (permeable ? 3.f : 0.01f) * skin, lane(event.free, i), nullptr};
            AXES(3) ray.from[a] = lane(place.offset[a], i), ray.direction[a] = lane(d[a], i);
            try_packets(ray, lane(event.first, i), lane(event.end, i));
            if (!ray.hit) continue;
            set_lane(event.distance, i, ray.distance);
            AXES(3) set_lane(event.normal[a], i, ray.hit[8 * a]);
        }
        event.wall = event.distance < event.free;
        if constexpr (permeable)
            event.inside = (event.wall & (dot(event.normal, d) > 0.f)) | ((!event.wall) & event.inside);
    }

    template <bool permeable>
    LANE void move(Place& place, const Vec<3>& d, const Event<3>& event, M) const {
        travel(place, event.distance, d);
        find_brick(place);
    }
};
