// What the fit of a mixture reads and writes. Its parameters are continuous.
#pragma once

#include "problem.hpp"

namespace spinprint {

constexpr Index MAX_FASCICLES = 3;
constexpr Index MAX_AXES = 8;    // parameters that are interpolated
constexpr Index CELL_BLOCK = 4;  // a whole vector of doubles

// Entries that hold every combination of some parameter values.
struct Grid {
  std::vector<std::vector<double>> knots;  // rising, for each parameter; one where it is fixed
  std::vector<int64_t> entries;            // in C order
};

// A function of the parameters, known at the entries.
struct Interpolant {
  Index axes, rank;  // only the first `axes` parameters have several knots
  std::vector<Grid> grids;
  std::vector<double> values;  // entry × rank

  // Writes (1 + axes) × rank numbers: the value at `point`, then its derivatives.
  void at(double* out, Index grid, const double* point) const;
};

// All that one compartment of a voxel can be. At cosine c with measurement m, its signal is
// Σ_l Σ_r P_2l(c) · table[shell[m], l, r] · coordinates(parameters)[r].
struct Family {
  Interpolant coordinates;
  Index orders, parameters;
  std::vector<double> table;         // shell × orders × rank
  std::vector<int64_t> shell;        // measurement
  std::vector<double> mean, spread;  // rank: of the coordinates over all entries

  // The prior is a sum of Gaussian cells, and the signal is linear within each.
  std::vector<int64_t> cell_grid;
  std::vector<double> cell_centre;  // cell × parameters
  std::vector<double> cell_sd;      // cell × axes
  std::vector<double> cell_prior;
  // block × (1 + axes) × rank × CELL_BLOCK: the coordinates, and their change over one sd
  std::vector<double> cell_vectors;
  // axis × 2 × cell, padded to whole blocks: the least and greatest move from the centre, in sd
  std::vector<double> cell_bounds;

  void fill_cell_vectors();
};

// Functions of x, at equal steps from 0 to `end`.
struct Curves {
  double end;
  Index width;
  std::vector<double> values;  // step × width
};

enum class Tissue { PARALLEL, DISPERSED, ODF, POWDER };

struct MixtureModel {
  Tissue tissue;
  Index measurements, fascicles;
  std::vector<Family> families;  // the tissue's, then the isotropic ones
  std::vector<double> gradient;  // 3 × measurement, unit vectors
  std::vector<double> repeats;   // measurement: how many it is the mean of
  double dictionary_error;       // beside the signal's root mean square
  Curves watson;                 // of the ODI: the mean of each P_2l
  Curves rician;  // of signal / σ: the magnitude's mean, its slope and its sd; empty if Gaussian

  // Even harmonics from degree 2, scaled so that Σ_m Y_lm(a) Y_lm(b) = P_l(a·b).
  Index harmonics;
  std::vector<double> at_gradients;  // measurement × harmonics
  std::vector<double> sphere;        // vertex × 3
  std::vector<double> at_vertices;   // vertex × harmonics
  std::vector<double> remainder;     // order: the signal that it and all higher ones hold
  // For first directions: the mean entry's signal for each harmonic, and their products.
  std::vector<double> response, response_gram;
};

// Components are the fascicles (one for an ODF or a powder), then each isotropic family.
struct MixtureVoxels {
  Index count, components, parameters;
  bool estimate_directions;
  const double* signal;         // voxel × measurement, with a root mean square of 1
  const double* sigma;          // voxel: NaN where it is unknown
  const double* sigma_freedom;  // voxel: the degrees of freedom behind it
  double* direction;            // voxel × MAX_FASCICLES × 3, zero where absent; read if given
  double* odi;                  // voxel × MAX_FASCICLES × 2: value and sd
  double* odf;                  // voxel × harmonics
  int64_t* grid;                // voxel × component, written where it is present
  double* weight;               // voxel × component
  double* moments;              // voxel × component × parameter × 3: value, mean, sd about the mean
  double* fitted;               // voxel × measurement
  double* residual;             // voxel × 3: weighted squares, their degrees of freedom, and σ
};

void fit_baseline(const MixtureModel& model, const MixtureVoxels& voxels);
void fit_avx2(const MixtureModel& model, const MixtureVoxels& voxels);

}  // namespace spinprint
