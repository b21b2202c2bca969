// The byte a voxel that kernel/mask.h reads.
#include <algorithm>
#include <cstdint>
#include <stdexcept>
#include <vector>

#include "arrays.h"

namespace {
using Byte = uint8_t;
constexpr Byte inside = 128, near = 64, clearance = 63;

struct Volume {
    Byte* voxels;
    int nx, ny, nz;
    Byte* row(int y, int z) const { return voxels + (size_t(wrap(z, nz)) * ny + wrap(y, ny)) * nx; }

    // Sets the near bit and the wall faces, periodically. Other voxels get the largest clearance.
    void mark_walls() const {
        const int n = nx;
        std::vector<Byte> scratch(3 * (n + 2));
        Byte *__restrict own = &scratch[1], *__restrict some = own + n + 2, *__restrict all = some + n + 2;
        std::vector<Byte> codes(n);
        for (int z = 0; z < nz; ++z)
            for (int y = 0; y < ny; ++y) {
                std::copy_n(row(y, z), n, own), std::copy_n(own, n, some), std::copy_n(own, n, all);
                for (int k = 0; k < 9; ++k) {
                    const Byte* __restrict other = row(y + k % 3 - 1, z + k / 3 - 1);
                    for (int x = 0; x < n; ++x) some[x] |= other[x], all[x] &= other[x];
                }
                for (Byte* line : {own, some, all}) line[-1] = line[n - 1], line[n] = line[0];
                const Byte *south = row(y - 1, z), *north = row(y + 1, z), *below = row(y, z - 1), *above = row(y, z + 1);
                Byte* __restrict code = codes.data();
                for (int x = 0; x < n; ++x) {
                    const Byte side = own[x] & inside;
                    const Byte mixed = (some[x - 1] | some[x] | some[x + 1]) ^ (all[x - 1] & all[x] & all[x + 1]);
                    const auto face = [side](Byte other, Byte bit) -> Byte { return (other ^ side) & inside ? bit : 0; };
                    const Byte faces = face(own[x - 1], 1) | face(own[x + 1], 2) | face(south[x], 4) |
                                       face(north[x], 8) | face(below[x], 16) | face(above[x], 32);
                    code[x] = side | (mixed & inside ? near | faces : clearance);
                }
                std::copy_n(code, n, row(y, z));
            }
    }

    // One pass of a chessboard distance transform from the near voxels. The array's border counts
    // as near, so that no clearance reaches round the period.
    void sweep(int way) const {
        const int n = nx;
        std::vector<Byte> scratch(2 * n + 2);
        Byte *__restrict earlier = &scratch[1], *__restrict bound = earlier + n + 1;
        for (int k = 0, z = way > 0 ? 0 : nz - 1; k < nz; ++k, z += way)
            for (int j = 0, y = way > 0 ? 0 : ny - 1; j < ny; ++j, y += way) {
                std::fill_n(earlier, n, k == 0 || j == 0 || j == ny - 1 ? 0 : clearance);
                for (const Byte* other : {row(y - way, z), row(y - 1, z - way), row(y, z - way), row(y + 1, z - way)})
                    for (int x = 0; x < n; ++x)
                        earlier[x] = std::min<Byte>(earlier[x], other[x] & near ? 0 : other[x] & clearance);
                Byte* own = row(y, z);
                for (int x = 0; x < n; ++x) {
                    const Byte beside = std::min(std::min(earlier[x - 1], earlier[x]), earlier[x + 1]) + 1;
                    bound[x] = std::min<Byte>(beside, own[x] & near ? 0 : own[x] & clearance);
                }
                for (int i = 0, x = way > 0 ? 0 : n - 1, last = 0; i < n; ++i, x += way)
                    bound[x] = last = std::min<int>(bound[x], last + 1);
                for (int x = 0; x < n; ++x) own[x] = own[x] & near ? own[x] : (own[x] & inside) | bound[x];
            }
    }
};

// `bits` is z, y, x/8. Voxels of the grid that lie beyond it are outside.
Output<Byte> index_mask(Input<Byte, nb::ndim<3>> bits, int nx, int ny, int nz) {
    if (size_t(nx) * ny * nz >= 1ull << 32) throw std::length_error("too many voxels");
    auto out = allocate<Byte>(size_t(nx) * ny * nz);
    const Volume volume{out.data(), nx, ny, nz};
    const int given = std::min<size_t>(nx, 8 * bits.shape(2));
    for (int z = 0; z < nz; ++z)
        for (int y = 0; y < ny; ++y) {
            Byte* row = volume.row(y, z);
            std::fill_n(row, nx, 0);
            if (size_t(z) >= bits.shape(0) || size_t(y) >= bits.shape(1)) continue;
            const Byte* packed = &bits(z, y, 0);
            for (int x = 0; x < given; x += 8)
                if (const Byte eight = packed[x >> 3])
                    for (int i = 0; i < std::min(8, given - x); ++i) row[x + i] = eight >> i << 7;
        }
    volume.mark_walls();
    volume.sweep(1);
    volume.sweep(-1);
    return out;
}
}  // namespace

void bind_mask(nb::module_& m) { m.def("index_mask", index_mask); }
