// What the search reads and writes. Arrays are in C order and belong to the caller.
#pragma once

#include "../../../model/kernel/equation.hpp"

namespace spinprint {

constexpr Index RANK_MULTIPLE = 4;    // a whole vector of doubles
constexpr Index ENTRY_MULTIPLE = 32;  // four vectors of floats

// An error of the model is not independent from one measurement to the next. It counts as noise
// in this many dimensions, about as many as a protocol resolves of one fascicle.
constexpr double SYSTEMATIC_DIMENSIONS = 10;

// Entry i, at cosine c with the axis of measurement m in one layer, adds to the signal
// Σ_k Σ_r T_k(2c² − 1) · table[shell[layer, m], k, r] · coordinates[r, i], T_k being Chebyshev's.
// Where voxels have their own gradients, layer k is also multiplied by (b / nominal b − 1)^k.
struct Model {
  Index measurements, entries, stride, rank, max_terms, parameters, layers;
  const double* table;        // shell × max_terms × rank
  const int64_t* terms;       // shell: how many of its terms are not zero
  const int64_t* shell;       // layer × measurement
  const double* gradient;     // layer × measurement × 3, unit vectors
  const double* coordinates;  // rank × stride, zero past the last entry
  const double* water;        // measurement: of length 1, or zero to fit without free water
  const double* values;       // parameter × entry, NaN where an entry has none
  const double*
      coarseness;  // entry: its mean squared distance from what it stands for, at length 1
};

// Results are written only for the voxels and fascicles that are fitted.
struct Voxels {
  Index count;
  const double* signal;     // voxel × measurement, of length 1
  const double* direction;  // voxel × 2 × 3: unit vectors, zero where absent
  const double* deviation;  // voxel × 3 × 3, which multiplies the gradient; may be null
  const double* water;      // voxel × measurement: with `deviation`, in place of the model's
  const double* sigma;      // voxel: the noise level, NaN where it is unknown
  const double* explained;  // voxel: the largest residual that noise explains; NaN if unknown
  int64_t* entry;           // voxel × 2
  double* weight;           // voxel × 3: both fascicles, then free water
  double* residual;         // voxel × 2: the residuals' sum of squares, and their sum
  double* moments;          // voxel × 2 × parameter × 2: posterior mean and spread
};

FOR_EACH_ISA(void search(const Model& model, const Voxels& voxels);)

}  // namespace spinprint
