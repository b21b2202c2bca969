nanobind_add_module(_cable NOMINSIZE kernel/module.cpp)
target_compile_options(_cable PRIVATE -fno-math-errno -ffp-contract=fast -Wno-psabi)
install(TARGETS _cable LIBRARY DESTINATION spinprint/solvers/cable)
