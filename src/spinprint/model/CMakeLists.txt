nanobind_add_module(_equation NOMINSIZE kernel/module.cpp)
add_isa_objects(_equation kernel/isa.cpp OPTIONS -ffp-contract=fast -fno-math-errno)
install(TARGETS _equation LIBRARY DESTINATION spinprint/model)
