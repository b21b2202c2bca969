// The direction and the length of a walker's steps, drawn so that the walk has no error in ℓ².
//
// A step d changes a smooth field u by ±d·∇u + h/2, where h = dᵀ(∇∇u)d. Against Brownian motion, a
// walk with specular walls errs by ⟨h²⟩/6 − S/4 a step, where S is the sum of h's covariances over
// all lags. So steps are correlated just enough for S = ⅔⟨h²⟩, whatever u is:
//
//   the trace of ∇∇u    ℓ² is 1 ± a times its mean, and changes with the chance (1 − λ)/2.
//                       a²(1 + λ)/(1 − λ) = ⅔(1 + a²) holds for λ = 1/2 and a² = 2/7.
//   its traceless part  Each step lies at an angle θ to the last, as the walls have left that one.
//                       With ρ = cos 2θ in a plane, or P₂(cos θ) in space,
//                       ρ/(1 − ρ) + a²ρλ/(1 − ρλ) = −(1 + a²)/6 holds for ρ = −0.2272.
//
// Every step has a fresh random sign, so the mean square displacement in open space is exact.
#pragma once
#include "random.h"

template <int N>
struct Step {
    static constexpr float longer = 1.23875844f, shorter = 0.68225913f;  // √(1 ± a)
    static constexpr float cosine = N == 2 ? 0.62161081f : 0.42645828f;
    static constexpr float sine = N == 2 ? 0.78332624f : 0.90450723f;

    Vec<N> heading;
    F stretch;  // the length over its root mean square

    LANE void start(Stream& stream) {
        heading = direction<N>(stream.take());
        stretch = choose(as_signed(stream.take()) < 0, F(longer), F(shorter));
    }

    LANE void advance(M where, U bits) {
        const F ahead = flip(cosine, bits);
        Vec<N> next;
        if constexpr (N == 2) {
            const F aside = flip(sine, bits << 3);
            next = {{ahead * heading[0] - aside * heading[1], ahead * heading[1] + aside * heading[0]}};
        } else {
            // Reflect a point of the cone about z in the plane that takes z to ±heading.
            const Vec<2> turn = on_circle(bits << 3);
            const Vec<3> cone = {{sine * turn[0], sine * turn[1], ahead}};
            const Vec<3> normal = {{heading[0], heading[1], heading[2] + flip(1.f, as_bits(heading[2]))}};
            next = along(cone, -2.f * dot(cone, normal) / dot(normal, normal), normal);
        }
        heading = choose(where, next, heading);
        stretch = choose(where & (as_signed((bits << 1) & (bits << 2)) < 0), (longer + shorter) - stretch, stretch);
    }

    // Undo the rounding that turns pile up, by one Newton step.
    LANE void tidy() {
        const F scale = 1.5f - 0.5f * dot(heading, heading);
        AXES(N) heading[a] = scale * heading[a];
    }

    // A step's slope along z, where walls are parallel to z: 0 or ±√(3/2), with a Gaussian's fourth moment.
    LANE F axial(U bits) const { return only(as_signed(bits << 1) > 715827882, flip(1.22474487f, bits)) / stretch; }
};
