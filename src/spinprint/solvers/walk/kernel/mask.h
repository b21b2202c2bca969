// Voxels with specular faces. job.voxels has a byte for each corner of the grid, with a bit for each
// of the eight voxels about it, set if inside. A move of up to one voxel on each axis stays among
// those about the corner ahead, so one look-up settles all of its bounces. Which voxel it ends in is
// decided on those bits, so no walker can leak.
// job.clearances gives, for each brick of corners, how many voxels are free in every direction.
#pragma once
#include "grid.h"

struct Mask : Grid<3> {
    static constexpr bool unit_normals = true, proposes = false, bounces = true;
    using Place = GridPlace<3>;
    struct Found : Event<3> {
        I corner;
        F reach;          // in voxels
        U passed, met;    // a bit an axis: faces crossed, and faces crossed or bounced from
    };
    const unsigned char *corners, *clearances;
    float shortest;  // side of a voxel, in steps outside
    bool long_steps = false;

    LANE Mask(const Job& job)
        : Grid<3>(job), corners(job.voxels), clearances(job.clearances),
          shortest(job.shape[0] / (job.inside_speed > 1 ? job.inside_speed : 1)) {}

    LANE void expect(float step) { long_steps = step > shortest; }

    template <bool permeable>
    LANE Found next(Place& place, const Vec<3>& d, F limit, M inside) const {
        I corner[3];
        AXES(3) corner[a] = place.cell[a] + 1 + (as_signed(as_bits(d[a])) >> 31);
        const I brick = brick_of(corner, cells[0] / 4 + 1, cells[1] / 4 + 1);
        Found event;
        event.corner = (brick << 6) + within_brick(corner), event.inside = inside, event.wall = false;
        fetch(corners, event.corner);
        event.distance = limit;
        event.reach = long_steps ? to_float(gather(clearances, brick)) + 0.999f : F(0.999f);
        return event;
    }

    template <bool permeable>
    LANE void refine(const Place& place, const Vec<3>& d, Found& event) const {
        const I open = gather(corners, event.corner) ^ only(!event.inside, I(255));  // its own side
        Vec<3> slowness, t;
        AXES(3) slowness[a] = 1.f / absolute(d[a]);
        const F voxel = least(least(size[0] * slowness[0], size[1] * slowness[1]), size[2] * slowness[2]);
        event.distance = least(event.reach * voxel, event.distance);
        AXES(3) t[a] = (0.5f * size[a] - flip(place.offset[a], as_bits(d[a]))) * slowness[a];

        // Sort the faces ahead by time, each with its axis's bit in the last place.
        U own = 0u, faces[3];
        AXES(3) {
            own = own | ((as_bits(d[a]) >> 31) << a);
            faces[a] = (as_bits(t[a] + 1e-30f) & ~7u) | only(t[a] < event.distance, U(1u << a));
        }
        const F low = least(as_float(faces[0]), as_float(faces[1])), high = most(as_float(faces[0]), as_float(faces[1]));
        const F third = as_float(faces[2]);
        const F sorted[3] = {least(low, third), most(low, least(high, third)), most(high, third)};

        U at = own;
        event.met = 0u;
        AXES((permeable ? 1 : 3)) {
            const U axis = as_bits(sorted[a]) & 7u;
            event.met = event.met | axis;
            at = at ^ only(has_bit(open, at ^ axis), axis);
        }
        event.passed = at ^ own;
        if constexpr (permeable) {
            // Active walls are met one at a time. In the open there is none to stop for.
            const M stops = !(event.met == 0u) & (event.reach < 1.f);
            event.distance = choose(stops, most(sorted[0], F(0.f)), event.distance);
            event.wall = stops & (event.passed == 0u);
            AXES(3) event.normal[a] = only(event.met == (1u << a), F(1.f));
            event.passed = choose(stops | (event.reach < 1.f), event.passed, U(8u));
        }
    }

    // Where the move ends on one axis, from the centre of the voxel that it began in. A walker is
    // kept off the face itself, so that rounding cannot change its voxel.
    LANE F landing(const Place& place, int a, F d, F distance, M passes) const {
        const F ahead = flip(place.offset[a], as_bits(d)) + distance * absolute(d);
        const F stays = least(least(ahead, size[a] - ahead), F(0.49999f * size[a]));
        return flip(choose(passes, most(ahead, F(0.50001f * size[a])), stays), as_bits(d));
    }

    // Plain walls: move, with every bounce on the way. Gives the displacement, and turns `d`.
    LANE Vec<3> bounce(Place& place, Vec<3>& d, const Found& event) const {
        Vec<3> moved;
        AXES(3) {
            const F end = landing(place, a, d[a], event.distance, as_signed(event.passed << (31 - a)) < 0);
            moved[a] = end - place.offset[a], place.offset[a] = end;
            shift(place, a, nearest(end * per_size[a]));
            d[a] = flip(d[a], (event.met ^ event.passed) << (31 - a));
        }
        return moved;
    }

    template <bool permeable>
    LANE void move(Place& place, const Vec<3>& d, const Found& event, M through) const {
        const U passed = choose(through, event.met, event.passed);
        AXES(3) {
            const F end = landing(place, a, d[a], event.distance, as_signed(passed << (31 - a)) < 0);
            place.offset[a] = choose(event.passed == 8u, place.offset[a] + event.distance * d[a], end);
            shift(place, a, nearest(place.offset[a] * per_size[a]));
        }
    }
};
