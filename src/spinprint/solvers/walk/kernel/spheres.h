// Cells as unions of spheres. native/sphere_index.cpp makes the tables.
//
// Inside, a walker belongs to one sphere. job.records gives each sphere a chain of records of twelve
// numbers: its radius², two neighbours and the next record (0 for none); then for each neighbour its
// centre δ, and the h for which it covers the points p of this sphere's wall with p·δ > h. A walker
// that reaches a covered point passes to that neighbour, and anywhere else it meets a wall.
// A neighbour of −1 is another cell or a sheath: the wall stays, and nothing leaks through it.
//
// Outside, job.bricks gives each cell of a grid four numbers: three runs of spheres (−1 for none),
// and where its further runs start in job.words, which end at a −1. A run is eight spheres in a row
// of job.triangles, which holds all x, then all y, z and outer radius², job.shape[0] apart. Along a
// chain, one run is mostly all that a cell needs.
#pragma once
#include "grid.h"

struct Spheres : Grid<3> {
    static constexpr bool proposes = false, tagged = true;
    static constexpr int run = 8;
    struct Place : GridPlace<3> {
        I tag;       // inside, the walker's sphere; outside, −1
        Vec<3> own;  // from that sphere's centre
    };
    struct Found : Event<3> {
        I sphere;    // the walker's at the move's end, or the one that it meets from outside
        Vec<3> own;  // from that sphere's centre
        M sealed;
    };
    const float *records, *spheres;
    const int *lists, *more_runs;
    int stride;
    float half_width;  // job.shape[1]: in cells, of the box about a cell's centre that its runs cover
    float longest;     // move, so that the grid position wraps at most once
    bool large;        // for the cache

    LANE Spheres(const Job& job)
        : Grid<3>(job), records(job.records), spheres(job.triangles), lists(job.bricks), more_runs(job.words),
          stride(job.shape[0]), half_width(job.shape[1]), longest(job.shape[2]), large(stride > 20000) {}

    LANE F from_origin(const Place& place, int a) const { return (to_float(place.cell[a]) + 0.5f) * size[a]; }

    LANE void settle(Place& place) const {
        const I at = only(place.tag > 0, place.tag);
        AXES(3) place.own[a] = (from_origin(place, a) - gather(spheres + a * stride, at)) + place.offset[a];
    }

    LANE void look_ahead(const Place& place) const {
        if (!large) return;
        if (any(place.tag >= 0)) fetch<12>(records, only(place.tag > 0, place.tag));
        if (any(place.tag < 0)) fetch<4>(lists, index(place));
    }

    LANE void from_inside(const Place& place, const Vec<3>& d, F limit, Found& event) const {
        I at = only(event.inside, place.tag);
        F head[4];
        load4(records, at + at + at, head);
        const F t = most(leaving(dot(place.own, d), dot(place.own, place.own) - head[0], head[0]), F(0.f));
        limit = least(limit, F(longest));
        M wall = event.inside & (t < limit);
        const F distance = least(t, limit);
        const Vec<3> end = along(place.own, distance, d);
        event.own = end;
        for (M more = wall; any(more);) {
            const Indices first = at + at + at;
            for (int k = 1; k <= 2; ++k) {
                F cap[4];
                load4(records + 4 * k, first, cap);
                const I neighbour = as_signed(as_bits(head[k]));
                const M covered = more & (end[0] * cap[0] + end[1] * cap[1] + end[2] * cap[2] > cap[3]);
                const M passes = covered & (neighbour >= 0);
                event.sphere = choose(passes, neighbour, event.sphere);
                AXES(3) event.own[a] = event.own[a] - only(passes, cap[a]);
                event.sealed = event.sealed | covered;
                wall = wall & (!passes), more = more & (!passes);
            }
            more = more & (as_signed(as_bits(head[3])) > 0);
            if (!any(more)) break;
            at = only(more, as_signed(as_bits(head[3])));
            load4(records, at + at + at, head);
        }
        event.wall = wall, event.distance = distance;
    }

    struct Ray {
        float centre[3], from[3], direction[3], distance;  // `from` is measured from the cell's centre
        int hit;
    };

    // Only the few rays that pass through a sphere take a root.
    LANE void try_run(Ray& ray, int first) const {
        for (int at = first; at < first + run; at += side_by_side) {
            Row b = fill_row(0), c = -load_row(spheres + 3ll * stride + at);
            AXES(3) {
                const Row x = (ray.centre[a] - load_row(spheres + 1ll * a * stride + at)) + ray.from[a];
                b = b - x * ray.direction[a], c = c + x * x;
            }
            const Row closest = b < ray.distance ? b : fill_row(ray.distance);
            for (unsigned hits = row_bits((b > 0) & (c < closest * (b + b - closest))); hits; hits &= hits - 1) {
                const int i = lowest_bit(hits);
                const float ahead = row_item(b, i), chord2 = ahead * ahead - row_item(c, i);
                const float t = ahead - lane(root(F(chord2 > 0 ? chord2 : 0)), 0);
                if (t < ray.distance) ray.distance = t, ray.hit = at + i;
            }
        }
    }

    LANE void from_outside(const Place& place, const Vec<3>& d, Found& event) const {
        F list[4], centre[3];
        load4(reinterpret_cast<const float*>(lists), index(place), list);
        AXES(3) centre[a] = from_origin(place, a);
        const M near = (!event.inside) & (event.distance > 0.f);
        // A round for each run keeps the processor from guessing at every walker's number of them.
        for (int k = 0; k < 4; ++k) {
            const I first = as_signed(as_bits(list[k]));
            for (auto todo = lane_bits(near & (first >= 0)); todo; todo &= todo - 1) {
                const int i = lowest_bit(todo);
                Ray ray = {{}, {}, {}, lane(event.distance, i), -1};
                AXES(3) ray.centre[a] = lane(centre[a], i), ray.from[a] = lane(place.offset[a], i), ray.direction[a] = lane(d[a], i);
                if (k < 3)
                    try_run(ray, lane(first, i));
                else
                    for (const int* more = more_runs + lane(first, i); *more >= 0; ++more) try_run(ray, *more);
                if (ray.hit < 0) continue;
                set_lane(event.distance, i, ray.distance), set_lane(event.sphere, i, ray.hit);
                AXES(3) set_lane(event.own[a], i, (ray.centre[a] - spheres[1ll * a * stride + ray.hit]) + ray.from[a]);
            }
        }
        const M hit = near & (event.sphere >= 0);
        event.distance = most(event.distance, F(0.f));
        event.own = along(event.own, only(hit, event.distance), d);
        event.wall = event.wall | hit;
    }

    // Whether a wall met from outside is covered, as a sheathed sphere's all is.
    LANE M sheathed(M hit, I sphere) const {
        const I at = only(hit, sphere);
        return hit & (gather(records, at * 12 + 7) < -0.5f * far);
    }

    template <bool permeable>
    LANE Found next(Place& place, const Vec<3>& d, F limit, M inside) const {
        Found event = {{limit, false, inside, d}, place.tag, d, false};
        if (any(inside)) from_inside(place, d, limit, event);
        if (any(!inside)) {
            const Vec<3> t = to_faces(place.offset, d, size, half_width);
            event.distance = choose(inside, event.distance, least(least(t[0], t[1]), least(t[2], limit)));
            if (large) {
                const I first = gather(lists, index(place) << 2);
                for (auto todo = lane_bits(first >= 0); todo; todo &= todo - 1)
                    AXES(4) prefetch(spheres + 1ll * a * stride + lane(first, lowest_bit(todo)) + run / 2);
            }
        }
        return event;
    }

    template <bool permeable>
    LANE void refine(const Place& place, const Vec<3>& d, Found& event) const {
        if (any(!event.inside)) {
            from_outside(place, d, event);
            if constexpr (permeable)
                if (records) event.sealed = event.sealed | sheathed(event.wall & (!event.inside), event.sphere);
        }
        event.normal = event.own;
    }

    LANE M sealed(const Found& event) const { return event.sealed; }

    template <bool permeable>
    LANE void move(Place& place, const Vec<3>& d, const Found& event, M through) const {
        travel(place, event.distance, d);
        place.tag = choose(event.inside ^ through, event.sphere, I(-1));
        place.own = event.own;
    }
};
