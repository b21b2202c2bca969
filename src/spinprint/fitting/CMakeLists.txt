nanobind_add_module(_search NOMINSIZE kernel/search/module.cpp kernel/posterior/module.cpp)
# The baseline's object is linked first, so a standard template that every instruction set
# instantiates is taken from it.
add_isa_objects(_search kernel/isa.cpp OPTIONS -ffp-contract=fast -fno-math-errno)
install(TARGETS _search LIBRARY DESTINATION spinprint/fitting)
