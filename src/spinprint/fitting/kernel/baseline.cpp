// Both fits on 16-byte vectors, which every x86-64 and ARM64 processor has.
#define SEARCH_BYTES 16
#include "mixture.hpp"
#include "search.hpp"

void spinprint::search_baseline(const Model& model, const Voxels& voxels) { search(model, voxels); }

void spinprint::fit_baseline(const MixtureModel& model, const MixtureVoxels& voxels) {
  fit_mixtures(model, voxels);
}
