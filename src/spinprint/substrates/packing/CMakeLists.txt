nanobind_add_module(_packing NOMINSIZE module.cpp)
# Relaxation amplifies rounding, so keep the compiler from fusing multiply-adds on some machines.
target_compile_options(_packing PRIVATE -fno-math-errno -ffp-contract=off)
install(TARGETS _packing LIBRARY DESTINATION spinprint/substrates/packing)
