nanobind_add_module(_spheres NOMINSIZE sphere_tree.cpp)
target_compile_options(_spheres PRIVATE -fno-math-errno)
install(TARGETS _spheres LIBRARY DESTINATION spinprint/substrates/cells)

nanobind_add_module(_partition NOMINSIZE partition_kernel/module.cpp)
target_compile_options(_partition PRIVATE -fno-math-errno -fno-trapping-math -fopenmp-simd)
install(TARGETS _partition LIBRARY DESTINATION spinprint/substrates/cells)
