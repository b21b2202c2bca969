// Voxels, or a section's pixels, with specular faces. A table describes the voxels about each corner
// of the grid; voxel v of them lies on the high side of the axes whose bits v has. A move of up to
// one voxel on each axis stays among those about the corner ahead, so one look-up settles all of its
// bounces. Which voxel it ends in is decided on the table's bits, so no walker can leak.
//
// job.voxels has a byte a corner, whose bit v is set if that voxel is inside. Labelled voxels have
// a word in job.words instead. For the face across axis a above voxel v, bit 8a + v is set if it is
// a wall, and bit 8a + v + 2^a if that never leaks. Bit 24 + v is set if the voxel is inside.
// job.clearances gives, for each brick of corners, how many voxels are free in every direction.
// If job.shape[3] is set, the grid is twice the table's size, and its upper halves are mirror images.
#pragma once
#include "grid.h"

template <int N, bool labelled>
struct Voxels : Grid<N> {
    static constexpr bool unit_normals = true, proposes = false, bounces = true;
    using Grid<N>::cells, Grid<N>::size, Grid<N>::per_size;
    using Place = GridPlace<N>;
    struct Found : Event<N> {
        I corner;
        F reach;        // in voxels
        U image;        // a bit an axis: the corner is in a mirror image
        U passed, met;  // a bit an axis: faces crossed, and faces crossed or bounced from
        M sealed;
    };
    const unsigned char *bytes, *clearances;
    const int* words;
    float shortest;  // side of a voxel, in steps outside
    bool mirrored, long_steps = false;

    LANE Voxels(const Job& job)
        : Grid<N>(job), bytes(job.voxels), clearances(job.clearances), words(job.words),
          shortest(job.shape[0] / (job.inside_speed > 1 ? job.inside_speed : 1)), mirrored(job.shape[3] != 0) {}

    LANE void expect(float step) { long_steps = step > shortest; }

    template <bool permeable>
    LANE Found next(Place& place, const Vec<N>& d, F limit, M inside) const {
        Found event;
        I corner[N], brick;
        AXES(N) corner[a] = place.cell[a] + 1 + (as_signed(as_bits(d[a])) >> 31);
        event.image = 0u;
        if (mirrored) AXES(N) {
            const M beyond = corner[a] > cells[a] / 2;
            corner[a] = choose(beyond, cells[a] - corner[a], corner[a]);
            event.image = event.image | only(beyond, U(1u << a));
        }
        const int bricks_x = (cells[0] >> mirrored) / 4 + 1;
        if constexpr (N == 3) {
            brick = brick_of(corner, bricks_x, (cells[1] >> mirrored) / 4 + 1);
            event.corner = (brick << 6) + within_brick(corner);
        } else {
            brick = (corner[1] >> 2) * bricks_x + (corner[0] >> 2);
            event.corner = (brick << 4) | ((corner[1] & 3) << 2) | (corner[0] & 3);
        }
        if constexpr (labelled) fetch(words, event.corner);
        else fetch(bytes, event.corner);
        event.inside = inside, event.wall = event.sealed = false, event.distance = limit;
        event.reach = long_steps ? to_float(gather(clearances, brick)) + 0.999f : F(0.999f);
        return event;
    }

    // The bit that says whether the face across `axis`, given by its bit, never leaks.
    static LANE U seal_bit(U voxel, U axis) { return ((axis >> 1) << 3) | voxel | axis; }

    template <bool permeable>
    LANE void refine(const Place& place, const Vec<N>& d, Found& event) const {
        U own = event.image;
        AXES(N) own = own ^ ((as_bits(d[a]) >> 31) << a);
        I open;  // the voxels on the walker's own side, or the faces that are no walls
        if constexpr (labelled) {
            const I word = gather(words, event.corner);
            open = word ^ -1;
            if constexpr (permeable) {
                // One that went from cell to cell has been taken for outside, and is told before it moves.
                const M inside = has_bit(word, own + 24u);
                event.distance = only(!(inside ^ event.inside), event.distance), event.inside = inside;
            }
        } else {
            open = gather(bytes, event.corner) ^ only(!event.inside, I(255));
        }
        Vec<N> slowness, t;
        AXES(N) slowness[a] = 1.f / absolute(d[a]);
        F voxel = size[0] * slowness[0];
        AXES(N - 1) voxel = least(voxel, size[a + 1] * slowness[a + 1]);
        event.distance = least(event.reach * voxel, event.distance);
        AXES(N) t[a] = (0.5f * size[a] - flip(place.offset[a], as_bits(d[a]))) * slowness[a];

        // Sort the faces ahead by time, each with its axis's bit in the last place.
        F faces[N], sorted[N];
        AXES(N) faces[a] = as_float((as_bits(t[a] + 1e-30f) & ~7u) | only(t[a] < event.distance, U(1u << a)));
        const F low = least(faces[0], faces[1]), high = most(faces[0], faces[1]);
        if constexpr (N == 3)
            sorted[0] = least(low, faces[2]), sorted[1] = most(low, least(high, faces[2])), sorted[2] = most(high, faces[2]);
        else
            sorted[0] = low, sorted[1] = high;

        U at = own;
        event.met = 0u;
        AXES((permeable ? 1 : N)) {
            const U axis = as_bits(sorted[a]) & 7u;
            event.met = event.met | axis;
            at = at ^ only(has_bit(open, (labelled ? seal_bit(at, axis) : at) ^ axis), axis);
        }
        event.passed = at ^ own;
        if constexpr (permeable) {
            // Active walls are met one at a time. In the open there is none to stop for.
            const M stops = !(event.met == 0u) & (event.reach < 1.f);
            event.distance = choose(stops, most(sorted[0], F(0.f)), event.distance);
            event.wall = stops & (event.passed == 0u);
            if constexpr (labelled) event.sealed = !has_bit(open, seal_bit(own, event.met));
            AXES(N) event.normal[a] = only(event.met == (1u << a), F(1.f));
            event.passed = choose(stops | (event.reach < 1.f), event.passed, U(8u));
        }
    }

    LANE M sealed(const Found& event) const { return event.sealed; }

    // Where the move ends on one axis, from the centre of the voxel that it began in. A walker is
    // kept off the face itself, so that rounding cannot change its voxel.
    LANE F landing(const Place& place, int a, F d, F distance, M passes) const {
        const F ahead = flip(place.offset[a], as_bits(d)) + distance * absolute(d);
        const F stays = least(least(ahead, size[a] - ahead), F(0.49999f * size[a]));
        return flip(choose(passes, most(ahead, F(0.50001f * size[a])), stays), as_bits(d));
    }

    // Plain walls: move, with every bounce on the way. Gives the displacement, and turns `d`.
    LANE Vec<N> bounce(Place& place, Vec<N>& d, const Found& event) const {
        Vec<N> moved;
        AXES(N) {
            const F end = landing(place, a, d[a], event.distance, as_signed(event.passed << (31 - a)) < 0);
            moved[a] = end - place.offset[a], place.offset[a] = end;
            this->shift(place, a, nearest(end * per_size[a]));
            d[a] = flip(d[a], (event.met ^ event.passed) << (31 - a));
        }
        return moved;
    }

    template <bool permeable>
    LANE void move(Place& place, const Vec<N>& d, const Found& event, M through) const {
        const U passed = choose(through, event.met, event.passed);
        AXES(N) {
            const F end = landing(place, a, d[a], event.distance, as_signed(passed << (31 - a)) < 0);
            place.offset[a] = choose(event.passed == 8u, place.offset[a] + event.distance * d[a], end);
            this->shift(place, a, nearest(place.offset[a] * per_size[a]));
        }
    }
};
