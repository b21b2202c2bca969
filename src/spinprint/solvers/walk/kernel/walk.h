// The walk: straight steps, as step.h draws them, reflected specularly. Each turn takes every
// lane to its own next event, a wall or its step's end, so that none waits on another's bounces.
#pragma once
#include "geometry.h"
#include "step.h"

// Plain walls only reflect. Active ones also count contact, and may let a walker through.
template <class G, bool active>
struct Walkers {
    static constexpr int N = G::dimensions;
    // Unequal diffusivities tie the motion along z to the time spent inside.
    static constexpr int axes = active ? 3 : N;
    static constexpr bool bounced = G::bounces && !active;

    typename G::Place place;
    Stream steps, walls;
    Step<N> step;
    F axial;  // the heading along z, where the geometry is a plane
    Vec<axes> displacement, integral;
    Vec<axes> sum;  // of the displacement at the ends of this segment's steps
    F rest;         // of this step, as a length outside
    F contact, time_inside, path_inside;
    I left;         // steps in this segment, this one included
    M inside, lost;
    typename G::Found event;  // of this turn
    M through;

    LANE void start(const G& geometry, const Job& job, int at) {
        const U number = lane_numbers() + (job.first + at);
        steps = open_stream(job.seed, number, 0), walls = open_stream(job.seed, number, 1);
        inside = job.start_inside != 0, lost = false;
        place = {};
        if constexpr (G::proposes) {
            Stream stream = open_stream(job.seed, number, 2);
            for (M wanting = !job.cell; any(wanting);) {
                auto proposed = geometry.propose(stream, wanting);
                const F depth = geometry.depth(proposed);
                keep(wanting, proposed);
                wanting = wanting & (job.start_inside ? depth <= 0.f : depth >= 0.f);
            }
        }
        if constexpr (G::gridded)
            if (job.cell) AXES(N) {
                place.cell[a] = load(job.cell + a * job.stride + at);
                place.offset[a] = load(job.offset + a * job.stride + at);
            }
        if constexpr (G::tagged) place.tag = load(job.cell + N * job.stride + at);
        geometry.settle(place);
        step.start(steps);
        if constexpr (axes > N) axial = step.axial(steps.take());
        AXES(axes) displacement[a] = integral[a] = 0.f;
        contact = time_inside = 0.f;
    }

    // Every field of a Place is one value a lane.
    LANE void keep(M where, const typename G::Place& proposed) {
        constexpr int count = sizeof place / sizeof(F);
        if constexpr (count > 0) {
            F mine[count], theirs[count];
            COPY(mine, &place, sizeof mine), COPY(theirs, &proposed, sizeof mine);
            AXES(count) mine[a] = choose(where, theirs[a], mine[a]);
            COPY(static_cast<void*>(&place), mine, sizeof mine);
        }
    }

    LANE void begin(const Segment& segment) {
        left = only(!lost, I(segment.steps)), rest = only(!lost, segment.length * step.stretch), path_inside = 0.f;
        step.tidy();
        AXES(axes) sum[a] = 0.5f * displacement[a];
    }

    // Whether each walker at a wall goes through it. With s twice the depth that the rest of its
    // step would reach, the chance κs/D over 1 + κ(s₁/D₁ + s₂/D₂)/2 keeps a linear profile steady and
    // the density uniform, and the weight exp(-ρ Σ s/D) does the same for a relaxing wall. Both leave
    // an error of second order in ℓ. The mean of s, ℓ cos θ, would leave one of first order in κℓ/D.
    LANE M cross(const Job& job, M wall, M sealed, F s) {
        const F outer = s, inner = s * (1 / job.inside_speed);
        const F own = choose(inside, inner, outer), mean = 0.5f * (inner + outer);
        const float kappa = job.permeability;
        const F scale = most(1.f + kappa * mean, kappa * most(inner, outer));
        const M through = wall & (!sealed) & ((walls.centred(wall) + 0.5f) * scale < kappa * own);
        contact = contact + only(wall, choose(through, mean, own));
        return through;
    }

    LANE F limit(const Job& job) const { return active ? choose(inside, rest * job.inside_speed, rest) : rest; }
    LANE F normal2() const { return G::unit_normals ? F(1.f) : dot(event.normal, event.normal); }

    // A turn is look, refine, move and go_on.
    LANE void look(const G& geometry, const Job& job) {
        event = geometry.template next<active>(place, step.heading, limit(job), inside);
    }

    LANE void move(const G& geometry, const Job& job) {
        const F distance = event.distance;
        if constexpr (active) {
            const F used = choose(inside, distance * (1 / job.inside_speed), distance);
            path_inside = path_inside + only(inside, used / step.stretch);
            rest = only(distance < limit(job), most(rest - used, F(0.f)));
            inside = event.inside;
            const F cosine = absolute(dot(step.heading, event.normal)) / root(normal2());
            through = cross(job, event.wall & (left > 0), geometry.sealed(event), 2.f * rest * cosine);
            inside = inside ^ through;
        } else {
            rest = rest - distance;
        }
        if constexpr (bounced) {
            displacement = along(displacement, 1.f, geometry.bounce(place, step.heading, event));
        } else {
            geometry.template move<active>(place, step.heading, event, active ? through : M(false));
            AXES(N) displacement[a] = displacement[a] + distance * step.heading[a];
            if constexpr (axes > N) displacement[2] = displacement[2] + distance * axial;
        }
    }

    LANE void go_on(float length) {
        M ended = (left > 0) & (rest <= 0.f);
        if constexpr (!bounced) {
            const M turned = active ? event.wall & (!through) : event.wall;
            const F twice = -2.f * dot(step.heading, event.normal);
            const F bounce = only(turned & (left > 0), G::unit_normals ? twice : twice / normal2());
            step.heading = along(step.heading, bounce, event.normal);
            ended = ended & (!event.wall);
        }
        const U bits = steps.peek();
        step.advance(ended, bits);
        if constexpr (axes > N) axial = choose(ended, step.axial(scramble(bits)), axial);
        steps.advance(ended);
        AXES(axes) sum[a] = sum[a] + only(ended, displacement[a]);
        left = left + only(ended, I(-1));
        rest = rest + only(ended & (left > 0), length * step.stretch);
    }

    LANE void end(const Job& job, const Segment& segment, int at) {
        lost = lost | (left > 0);
        AXES(axes) integral[a] = integral[a] + segment.duration * (sum[a] - 0.5f * displacement[a]);
        for (int i = segment.first_tap; i < segment.first_loss; ++i) {
            const Tap tap = job.taps[i];
            AXES(axes) add(job, tap.row + a, at, tap.a * displacement[a] + tap.b * integral[a]);
        }
        if constexpr (active) {
            time_inside = time_inside + path_inside * (segment.duration / segment.length);
            for (int i = segment.first_loss; i < segment.end; ++i) {
                const Tap tap = job.taps[i];
                add(job, tap.row, at, tap.a * contact + tap.b * time_inside + tap.c);
            }
        }
    }

    static LANE float* slot(const Job& job, int row, int at) { return job.rows + (long long)row * job.stride + at; }
    static LANE void add(const Job& job, int row, int at, F x) { store(slot(job, row, at), load(slot(job, row, at)) + x); }

    // 1 − exp(−x) for x ≥ 0, to a relative 1e-6.
    static LANE F loss(F x) {
        const F y = least(most(x, F(0.f)), F(20.f)) * 0x1p-7f;
        F lost = y * (1.f - y * (0.5f - y * (1 / 6.f - y * (1 / 24.f - y * (1 / 120.f)))));
        AXES(7) lost = lost * (2.f - lost);
        return lost;
    }

    LANE void finish(const G& geometry, const Job& job, int at) {
        for (int row = job.first_loss_row; row < job.row_count; ++row)
            store(slot(job, row, at), loss(load(slot(job, row, at))));
        if constexpr (G::proposes) {
            const F depth = geometry.depth(place);
            lost = lost | !(choose(inside, depth, -depth) > -job.slack);
        }
        if constexpr (G::gridded)
            if (job.cell) AXES(N) {
                store(job.cell + a * job.stride + at, place.cell[a]);
                store(job.offset + a * job.stride + at, place.offset[a]);
            }
        store(job.lost + at, only(lost, I(1)));
    }
};

// Take `groups` groups of lanes, from walker `at` of the batch, through the job's segments.
template <class G, bool active, int groups>
LANE void walk(const Job& job, Walkers<G, active>* walkers, int at) {
    G geometry(job);
    if (job.from == 0)
        for (int g = 0; g < groups; ++g) walkers[g].start(geometry, job, at + g * lanes);
    for (int s = job.from; s < job.to; ++s) {
        const Segment segment = job.segments[s];
        geometry.expect(segment.length * Step<G::dimensions>::longer);
        for (int g = 0; g < groups; ++g) walkers[g].begin(segment);
        // A walker that needs more turns than this is counted as lost, and walks no further.
        const int turns = 512 * (segment.steps + 1024);
        // Each part of a turn is one chain of latencies, short enough that the processor overlaps it
        // with the next group's. Memory fetched in `look_ahead` has a whole round to arrive.
        Walkers<G, active>* busy[groups];
        for (int g = 0; g < groups; ++g) busy[g] = walkers + g;
        for (int count = groups, turn = 1; count && turn < turns; ++turn) {
#define BUSY for (int g = 0; g < (groups > 1 ? count : 1); ++g)
            BUSY busy[g]->look(geometry, job);
            BUSY geometry.template refine<active>(busy[g]->place, busy[g]->step.heading, busy[g]->event);
            BUSY busy[g]->move(geometry, job);
            BUSY geometry.look_ahead(busy[g]->place);
            BUSY busy[g]->go_on(segment.length);
            // No lane can finish in fewer turns than it has steps.
            if (turn >= segment.steps)
                for (int g = count - 1; g >= 0; --g)
                    if (!any(busy[g]->left > 0) && --count) busy[g] = busy[count];
#undef BUSY
        }
        for (int g = 0; g < groups; ++g) walkers[g].end(job, segment, at + g * lanes);
    }
    if (job.to == job.last)
        for (int g = 0; g < groups; ++g) walkers[g].finish(geometry, job, at + g * lanes);
}
