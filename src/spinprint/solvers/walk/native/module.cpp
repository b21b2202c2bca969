// spinprint.solvers.walk._core: run-time choice of instruction set, and the calls into it.
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include <cstring>
#include <stdexcept>

#include "arrays.h"
#include "isa.h"

namespace {
using Named = std::pair<std::string, const Kernels*>;

// Fastest first.
std::vector<Named> supported() {
    std::vector<Named> sets;
#ifdef SPINPRINT_X86
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw"))
        sets.emplace_back("avx512", &avx512);
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) sets.emplace_back("avx2", &avx2);
#endif
    sets.emplace_back("baseline", &baseline);
    sets.emplace_back("scalar", &scalar);
    return sets;
}

const Kernels& kernels(const std::string& isa) {
    for (const auto& [name, set] : supported())
        if (name == isa) return *set;
    throw std::invalid_argument("this processor cannot run " + isa);
}

template <class T>
T unpack(const nb::bytes& bytes) {
    if (bytes.size() != sizeof(T)) throw std::logic_error("spinprint's compiled core is out of date: reinstall");
    T value;
    std::memcpy(&value, bytes.c_str(), sizeof value);
    return value;
}
}  // namespace

NB_MODULE(_core, m) {
    m.def("instruction_sets", [] {
        std::vector<std::string> names;
        for (const auto& set : supported()) names.push_back(set.first);
        return names;
    });
    m.def("walk", [](const std::string& isa, const std::string& geometry, bool active, nb::bytes bytes) {
        const Job job = unpack<Job>(bytes);
        nb::gil_scoped_release released;
        if (!kernels(isa).walk(geometry.c_str(), active, job)) throw std::invalid_argument(geometry);
    });
    m.def("measure", [](const std::string& isa, nb::bytes bytes) {
        const Measurement measurement = unpack<Measurement>(bytes);
        nb::gil_scoped_release released;
        kernels(isa).measure(measurement);
    });
    bind_pack(m);
    bind_mesh(m);
    bind_winding(m);
    bind_spheres(m);
    bind_fibres(m);
}
