nanobind_add_module(_pde NOMINSIZE kernel/module.cpp)
target_compile_options(_pde PRIVATE -fno-math-errno -ffp-contract=fast -Wno-psabi)
install(TARGETS _pde LIBRARY DESTINATION spinprint/solvers/pde)
