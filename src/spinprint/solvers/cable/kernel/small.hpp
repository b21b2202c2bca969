// Vectors and symmetric matrices in three dimensions.
#pragma once

#include <array>
#include <cmath>

namespace cable {

using Vector = std::array<double, 3>;
using Matrix = std::array<Vector, 3>;

inline Vector operator+(Vector a, Vector b) { return {a[0] + b[0], a[1] + b[1], a[2] + b[2]}; }
inline Vector operator-(Vector a, Vector b) { return {a[0] - b[0], a[1] - b[1], a[2] - b[2]}; }
inline Vector operator*(double s, Vector a) { return {s * a[0], s * a[1], s * a[2]}; }
inline double dot(Vector a, Vector b) { return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]; }
inline double norm(Vector a) { return std::sqrt(dot(a, a)); }
inline Vector times(const Matrix& m, Vector a) { return {dot(m[0], a), dot(m[1], a), dot(m[2], a)}; }

// Diagonalises m in place by Jacobi's rotations, and returns its eigenvectors as rows.
inline Matrix diagonalise(Matrix& m) {
  Matrix rows{{{1, 0, 0}, {0, 1, 0}, {0, 0, 1}}};
  const double small = 1e-4 * (std::abs(m[0][0]) + std::abs(m[1][1]) + std::abs(m[2][2]));
  for (int turn = 0, quiet = 0; turn < 30 && quiet < 3; ++turn) {
    const int p = turn % 3, q = (turn + 1) % 3, r = (turn + 2) % 3;
    if (std::abs(m[p][q]) <= small) {
      ++quiet;
      continue;
    }
    quiet = 1;
    const double half = (m[q][q] - m[p][p]) / 2, off = m[p][q];
    const double t = off / (half + std::copysign(std::sqrt(half * half + off * off), half));
    const double c = 1 / std::sqrt(1 + t * t), s = t * c, rp = m[r][p], rq = m[r][q];
    m[p][p] -= t * off, m[q][q] += t * off, m[p][q] = m[q][p] = 0;
    m[r][p] = m[p][r] = c * rp - s * rq, m[r][q] = m[q][r] = s * rp + c * rq;
    const Vector first = rows[p];
    rows[p] = c * first - s * rows[q], rows[q] = s * first + c * rows[q];
  }
  return rows;
}

}  // namespace cable
