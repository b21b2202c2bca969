// What the launcher hands to a kernel. ../layout.py mirrors these field for field.
// Lengths are in the shape's unit, and times are such that the diffusivity is 1.
#pragma once

// `steps` equal steps, after which taps [first_tap, first_loss) and [first_loss, end) are read.
struct Segment {
    int steps;
    float length, duration;
    int first_tap, first_loss, end;
};

// A tap adds a X + b ∫X dt to the rows from `row`, one an axis.
// A loss tap adds a contact + b (time inside) + c to the exponent in `row`.
struct Tap {
    int row;
    float a, b, c;
};

struct Job {
    // The geometry: each header says what it keeps here.
    const float* records;
    const float* triangles;
    const int* bricks;
    const int* words;
    const unsigned char* voxels;
    const unsigned char* clearances;
    // Axis × stride, or null. Walkers start here, and their ends are written back.
    int* cell;
    float* offset;

    const Segment* segments;
    const Tap* taps;
    float* rows;  // row × stride, zero at first
    int* lost;    // per walker: 1 if it stalled or ended beyond a wall
    char* saved;  // GPU: each walker's state between launches

    float size[3];
    int cells[3];
    float shape[4];

    unsigned seed[2];
    unsigned first;  // the number of this batch's first walker
    int count, stride;
    int from, to, last;  // segments: this launch's, and the end of all
    int first_loss_row, row_count;
    int start_inside;
    float permeability;
    float inside_speed;  // √(D inside / D outside)
    float slack;         // how far beyond a wall rounding may leave a walker
};

// Probe p averages cos 2π Σ_t turns[p, image, t] rows[channel[p, t] + w window_rows] over its
// images and the windows w.
struct Measurement {
    const float* rows;
    const int* channel;
    const int* loss_row;  // per probe, or -1
    const int* powder;    // per probe: 1 to average over all directions of its first three terms
    const float* turns;
    unsigned long long* sums;  // probe × 2: Σ v and Σ v² of v = 1 − signal, in fixed point
    int probes, terms, images, blocks, stride;
    int windows, window_rows;
    int unused;
};

constexpr int block_size = 1024;
constexpr float fixed_point = 1073741824.f;
constexpr int saved_bytes = 256;
