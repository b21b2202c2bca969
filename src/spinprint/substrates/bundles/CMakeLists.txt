nanobind_add_module(_bundles NOMINSIZE module.cpp)
# Relaxation amplifies rounding, so keep the compiler from fusing multiply-adds on some machines.
target_compile_options(_bundles PRIVATE -fno-math-errno -ffp-contract=off)
install(TARGETS _bundles LIBRARY DESTINATION spinprint/substrates/bundles)
