nanobind_add_module(_equation NOMINSIZE kernel/module.cpp kernel/baseline.cpp kernel/avx2.cpp)
target_compile_options(_equation PRIVATE -ffp-contract=fast -fno-math-errno)
install(TARGETS _equation LIBRARY DESTINATION spinprint/model)
