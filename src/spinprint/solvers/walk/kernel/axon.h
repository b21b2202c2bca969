// One endless axon along z: the points where g = (x − c)² + y² − R² is negative, with the radius
// R = 1 + b sin 2πz/λ and the centre c = A sin 2πz/Λ. job.shape holds b, A, 1/λ and 1/Λ, and
// job.cells[0] the fractional part of λ/Λ, in units of 2⁻³².
//
// Along a ray, g stays below a parabola with its value and slope and a bound on its curvature.
// A move to that parabola's root cannot pass the wall, and closes in on it as Newton's method does.
#pragma once
#include "geometry.h"

struct Axon : Geometry<3> {
    struct Place {
        F x, y;
        F bead, wave;  // phases, in turns about 0
    };
    static constexpr float two_pi = 6.28318531f;
    float beading, undulation, bead_turns, wave_turns;
    unsigned wave_per_bead;
    float bend, curvature, tolerance;

    LANE Axon(const Job& job)
        : beading(job.shape[0]), undulation(job.shape[1]), bead_turns(job.shape[2]), wave_turns(job.shape[3]),
          wave_per_bead(job.cells[0]) {
        bend = undulation * (two_pi * wave_turns) * (two_pi * wave_turns);
        curvature = (1 + beading) * (bend + beading * (two_pi * bead_turns) * (two_pi * bead_turns));
        // Of g: a ten-thousandth of the neck's radius, or what rounding leaves of x − c.
        tolerance = 2e-4f * (1 - beading) * (1 - beading) + 2e-6f * undulation;
    }

    // The cosine and the sine of a phase within half a turn, to 2e-7: Taylor series at a half of it.
    static LANE Vec<2> harmonic(F turns) {
        const F u = turns * 3.14159265f, v = u * u;
        const F s = u * (1.f - v * (1 / 6.f - v * (1 / 120.f - v * (1 / 5040.f - v * (1 / 362880.f - v * (1 / 39916800.f))))));
        const F c = 1.f - v * (0.5f - v * (1 / 24.f - v * (1 / 720.f - v * (1 / 40320.f - v * (1 / 3628800.f - v * (1 / 479001600.f))))));
        return {{c * c - s * s, 2.f * s * c}};
    }

    // z is a whole number of beads and a part of one, so two wavelengths keep their true relation.
    LANE Place propose(Stream& stream, M where) const {
        Place place;
        place.bead = stream.centred(where);
        const U beads = stream.peek() >> 12;
        stream.advance(where);
        place.wave = to_float(as_signed(beads * wave_per_bead)) * 0x1p-32f + place.bead * (wave_turns / bead_turns);
        place.wave = place.wave - nearest(place.wave);
        place.x = undulation * harmonic(place.wave)[1] + 2 * (1 + beading) * stream.centred(where);
        place.y = 2 * (1 + beading) * stream.centred(where);
        return place;
    }

    LANE F depth(const Place& place) const {
        const F x = place.x - undulation * harmonic(place.wave)[1];
        return 1.f + beading * harmonic(place.bead)[1] - root(x * x + place.y * place.y);
    }

    template <bool permeable>
    LANE Event<3> next(Place& place, const Vec<3>& d, F limit, M inside) const {
        const Vec<2> bead = harmonic(place.bead), wave = harmonic(place.wave);
        const F radius = 1.f + beading * bead[1], x = place.x - undulation * wave[1];
        const F lean = (undulation * two_pi * wave_turns) * wave[0], taper = (beading * two_pi * bead_turns) * bead[0];
        const Vec<3> normal = {{x, place.y, -x * lean - radius * taper}};  // ∇g / 2
        const F g = x * x + place.y * place.y - radius * radius, slope = dot(normal, d);
        // g″/2 = (x − c)′² + y′² − R′² − (x − c) c″ − R R″, with primes along the ray.
        const F sideways = absolute(d[0] - lean * d[2]) + bend * d[2] * d[2] * limit;
        const F bound = sideways * sideways + d[1] * d[1] + curvature * d[2] * d[2] + 1e-12f;
        // The parabola is aimed a little inside the wall, and a walker beyond that aim keeps a least chord.
        const F room = most(-g - 0.5f * tolerance, F(1e-3f * tolerance));
        const F t = (root(slope * slope + bound * room) - slope) / bound;
        const M wall = (g > -tolerance) & (slope > 0.f) & (limit > 0.f);
        return {only(!wall, least(t, limit)), wall, inside, normal};
    }

    template <bool permeable>
    LANE void move(Place& place, const Vec<3>& d, const Event<3>& event, M) const {
        place.x = place.x + event.distance * d[0], place.y = place.y + event.distance * d[1];
        const F z = event.distance * d[2], bead = place.bead + z * bead_turns, wave = place.wave + z * wave_turns;
        place.bead = bead - nearest(bead), place.wave = wave - nearest(wave);
    }
};
