// Both fits on 16-byte vectors, which every x86-64 and ARM64 processor has.
#define VECTOR_BYTES 16
#include "posterior/voxel.hpp"
#include "search/search.hpp"

void spinprint::search_baseline(const Model& model, const Voxels& voxels) { search(model, voxels); }

void spinprint::posteriors_baseline(const Problem& problem, const Batch& batch) {
  posteriors(problem, batch);
}
