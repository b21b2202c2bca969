// The kernels as built for one instruction set.
#pragma once
#include "../kernel/job.h"

struct Kernels {
    bool (*walk)(const char* geometry, bool active, const Job&);  // false for an unknown geometry
    void (*measure)(const Measurement&);
};

extern const Kernels scalar, baseline, avx2, avx512;
