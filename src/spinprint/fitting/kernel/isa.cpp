// Compiled once for each instruction set, named by SPINPRINT_ISA.
#include "posterior/voxel.hpp"
#if VECTOR_BYTES <= 32
#include "search/search.hpp"
#endif

namespace spinprint::SPINPRINT_ISA {

void search(const Model& model, const Voxels& voxels) {
#if VECTOR_BYTES > 32  // the search's arrays are padded for narrower vectors
  avx2::search(model, voxels);
#else
  search_all(model, voxels);
#endif
}

void posteriors(const Problem& problem, const Batch& batch) {
  VoxelFit voxel(problem, batch);
  for (Index v = 0; v < batch.count; ++v) voxel.fit(v);
}

}  // namespace spinprint::SPINPRINT_ISA
