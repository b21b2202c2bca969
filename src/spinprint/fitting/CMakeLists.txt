nanobind_add_module(_search NOMINSIZE
  kernel/search/module.cpp kernel/posterior/module.cpp
  kernel/baseline.cpp kernel/avx2.cpp kernel/avx512.cpp)
target_compile_options(_search PRIVATE -ffp-contract=fast -fno-math-errno)
install(TARGETS _search LIBRARY DESTINATION spinprint/fitting)
