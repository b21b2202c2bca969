nanobind_add_module(_spheres NOMINSIZE sphere_tree.cpp)
target_compile_options(_spheres PRIVATE -fno-math-errno)
install(TARGETS _spheres LIBRARY DESTINATION spinprint/substrates/cells)
