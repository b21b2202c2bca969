// The posterior over entries: equal priors, Gaussian noise, and the weights at their best.
#pragma once

#include "fascicle.hpp"

namespace spinprint {
namespace {

// A fit with residual `rss` counts (1 + (rss − best) / scale)^−power beside the best one.
// With the noise level integrated out under Jeffreys' prior, that is exact for scale = best and
// power = half the degrees of freedom. With a known level, a high power gives the Gaussian.
struct Likelihood {
  static constexpr double NEGLIGIBLE = 14;  // fits that count less than e^−14 are left out
  static constexpr double NEAREST_CHI_SQUARE = 10;
  static constexpr int GAUSSIAN_POWER = 4096, WIDENED_POWER = 16;
  static constexpr double WIDENED_NEGLIGIBLE = 8;

  double known_variance;  // NaN if unknown
  int power;
  double widest;  // (rss − best) / scale of the last fit that counts

  double explained, dimensions;

  Likelihood(double sigma, Index freedom, double by_noise)
      : known_variance(sigma * sigma),
        power(std::isnan(sigma) ? int(greater<Index>(1, (freedom + 1) / 2)) : GAUSSIAN_POWER),
        widest(std::expm1(NEGLIGIBLE / power)),
        explained(by_noise),
        dimensions(std::clamp(double(freedom), 1.0, SYSTEMATIC_DIMENSIONS)) {}

  // Counts what noise leaves unexplained of a good fit's residual as an error of the model.
  // And the entries nearest the truth, `coarseness` away from it, must count although others may
  // fit better by chance; unless the fit is so close that the truth lies on the grid.
  void widen(double good, double coarseness) {
    const double excess = good > explained ? (good - explained) / dimensions : 0;
    const double gridded = lesser(coarseness / NEAREST_CHI_SQUARE, 10 * good);
    const double factor = greater(1 + excess / variance(good), gridded / variance(good));
    if (factor == 1) return;
    known_variance = factor * variance(good);
    // So rough an allowance needs neither exact tails nor far ones, and both cost time.
    power = lesser(power, WIDENED_POWER);
    widest = std::expm1(WIDENED_NEGLIGIBLE / power);
  }

  double variance(double best) const {
    return ROUNDING +
           (std::isnan(known_variance) ? greater(best, 0.0) / (2 * power) : known_variance);
  }
  double scale(double best) const { return 2 * power * variance(best); }
  double cutoff(double best) const { return best + widest * scale(best); }
  double ratio(double rss, double best) const {
    return std::pow(1 + (rss - best) / scale(best), -power);
  }

  // Adds what each residual counts to its `mass`, and returns their sum.
  template <class T>
  double add(T* mass, const T* rss, Index width, double best) const {
    constexpr Index lanes = LANES<T>;
    const T origin = T(best), inverse = T(1 / scale(best)), limit = T(widest);
    const int top = 31 - __builtin_clz(power);
    const Vector<T> zero{};
    Vector<T> sum{};
    for (Index first = 0; first < width; first += 4 * lanes) {
      Vector<T> excess[4], base[4], value[4];
      for (int v = 0; v < 4; ++v) excess[v] = (load(rss + first + v * lanes) - origin) * inverse;
      if (least<T>(lesser(lesser(excess[0], excess[1]), lesser(excess[2], excess[3]))) >= limit)
        continue;
      for (int v = 0; v < 4; ++v) value[v] = base[v] = T(1) + lesser(excess[v], splat(limit));
      for (int bit = top - 1; bit >= 0; --bit) {
        for (int v = 0; v < 4; ++v) value[v] *= value[v];
        if (power >> bit & 1)
          for (int v = 0; v < 4; ++v) value[v] *= base[v];
      }
      for (int v = 0; v < 4; ++v) {
        const Vector<T> counted = excess[v] < splat(limit) ? T(1) / value[v] : zero;
        store(mass + first + v * lanes, load(mass + first + v * lanes) + counted);
        sum += counted;
      }
    }
    return total<T>(sum);
  }
};

// Each parameter's mean, and its root-mean-square distance from the chosen entry's value, over
// the entries that have it.
inline void write_moments(double* out, const Model& model, const Doubles& mass, Index chosen) {
  for (Index p = 0; p < model.parameters; ++p) {
    const double* values = model.values + p * model.entries;
    double sum = 0, first = 0, second = 0;
    for (Index i = 0; i < model.entries; ++i) {
      const double distance = values[i] - values[chosen];
      if (std::isnan(distance)) continue;
      sum += mass[i];
      first += mass[i] * distance;
      second += mass[i] * distance * distance;
    }
    out[2 * p] = values[chosen] + first / sum;
    out[2 * p + 1] = std::sqrt(second / sum);
  }
}

}  // namespace
}  // namespace spinprint
