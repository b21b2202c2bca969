cmake_minimum_required(VERSION 3.18)
project(spinprint LANGUAGES NONE)

include(CheckLanguage)
check_language(CXX)
if(NOT CMAKE_CXX_COMPILER)
  message(FATAL_ERROR
    "spinprint needs a C++17 compiler, and none was found. Install one: "
    "`apt install g++` (Debian, Ubuntu), `dnf install gcc-c++` (Fedora, RHEL), "
    "`xcode-select --install` (macOS) or `conda install cxx-compiler`.")
endif()
enable_language(CXX)
set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)

find_package(Python 3.11 COMPONENTS Interpreter Development.Module)
if(NOT Python_FOUND)
  message(FATAL_ERROR
    "spinprint needs Python's headers. Install them: "
    "`apt install python3-dev` (Debian, Ubuntu) or `dnf install python3-devel` (Fedora, RHEL).")
endif()
find_package(nanobind CONFIG REQUIRED)

add_subdirectory(src/spinprint/simd)
add_subdirectory(src/spinprint/solvers/walk)
add_subdirectory(src/spinprint/substrates/cells)
add_subdirectory(src/spinprint/solvers/pde)
add_subdirectory(src/spinprint/solvers/cable)
add_subdirectory(src/spinprint/substrates/packing)
add_subdirectory(src/spinprint/substrates/bundles)
add_subdirectory(src/spinprint/model)
add_subdirectory(src/spinprint/fitting)

# The workflow ships inside the package, for `spinprint build`.
install(FILES Snakefile DESTINATION spinprint/shipped)
install(DIRECTORY config envs profiles rules workflow DESTINATION spinprint/shipped)
