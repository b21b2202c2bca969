nanobind_add_module(_core NOMINSIZE
  native/module.cpp native/pack_index.cpp native/mesh_index.cpp native/winding.cpp
  native/sphere_index.cpp native/fibre_index.cpp)
target_compile_options(_core PRIVATE -fno-math-errno)

# The kernels rely on IEEE rounding and NaN, so never add -ffast-math.
function(add_kernels isa)
  add_library(kernels_${isa} OBJECT native/isa.cpp)
  target_compile_definitions(kernels_${isa} PRIVATE SPINPRINT_ISA=${isa})
  target_compile_options(kernels_${isa} PRIVATE
    -O2 -fno-math-errno -ffp-contract=fast -fno-strict-aliasing -Wno-psabi ${ARGN}
    # GCC orders instructions by their latency only if asked.
    "$<$<CXX_COMPILER_ID:GNU>:-fschedule-insns;-fsched-pressure>")
  target_sources(_core PRIVATE $<TARGET_OBJECTS:kernels_${isa}>)
endfunction()

add_kernels(scalar)
add_kernels(baseline -DSPINPRINT_WIDTH=4)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  target_compile_definitions(_core PRIVATE SPINPRINT_X86)
  add_kernels(avx2 -DSPINPRINT_WIDTH=8 -mavx2 -mfma)
  add_kernels(avx512 -DSPINPRINT_WIDTH=16
    -mavx512f -mavx512dq -mavx512vl -mavx512bw -mfma)
endif()

install(TARGETS _core LIBRARY DESTINATION spinprint/solvers/walk)
