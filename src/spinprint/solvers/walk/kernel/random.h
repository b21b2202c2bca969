// Counter-based random streams: a walker's numbers depend on the seed and its own number alone.
#pragma once
#include "lanes.h"

// A bijection whose high bits each depend on every input bit.
LANE U scramble(U x) {
    x = (x ^ (x >> 16)) * 0x21F0AAADu;
    return (x ^ (x >> 15)) * 0x735A2D97u;
}

LANE U scramble_all(U x) {
    x = scramble(x);
    return x ^ (x >> 15);
}

// The key gives each walker its own sequence, not a stretch of a shared one.
struct Stream {
    U counter, key;

    LANE U peek() const { return scramble(counter ^ key); }
    LANE void advance(M where) { counter = counter + only(where, U(0x9E3779B9u)); }
    LANE U take() {
        const U bits = peek();
        advance(true);
        return bits;
    }

    // In (-1/2, 1/2).
    LANE F centred(M where) {
        const F x = to_float(as_signed(peek()) >> 9) * 0x1p-23f + 0x1p-24f;
        advance(where);
        return x;
    }
};

LANE Stream open_stream(const unsigned* seed, U walker, unsigned purpose) {
    const U mixed = scramble_all(walker ^ seed[0]);
    return {scramble_all(scramble_all(mixed + purpose) ^ seed[1]), scramble_all(mixed + seed[1])};
}

// A point on the unit circle, to 7e-6, from the high bits.
LANE Vec<2> on_circle(U bits) {
    const F u = to_float(as_signed((bits << 1) | 1u)) * 0x1p-31f, v = u * u;
    const F sine = u * (1.57079101f + v * (-0.64589285f + v * (0.07943434f + v * -0.00433310f)));
    const F cosine = 0.99999330f + v * (-1.23348450f + v * (0.25258024f + v * -0.01909574f));
    return {{flip(cosine, bits), sine}};
}

template <int N>
LANE Vec<N> direction(U bits) {
    if constexpr (N == 2) {
        return on_circle(bits);
    } else {
        const F z = to_float(as_signed(bits) >> 16) * 0x1p-15f + 0x1p-16f;
        const F across = root(1.f - z * z);
        const Vec<2> turn = on_circle((bits ^ (bits >> 15)) << 16);
        return {{across * turn[0], across * turn[1], z}};
    }
}
