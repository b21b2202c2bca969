nanobind_add_module(_search NOMINSIZE
  kernel/module.cpp kernel/mixture_module.cpp kernel/interpolant.cpp
  kernel/baseline.cpp kernel/avx2.cpp)
target_compile_options(_search PRIVATE -ffp-contract=fast -fno-math-errno)
install(TARGETS _search LIBRARY DESTINATION spinprint/fitting)
