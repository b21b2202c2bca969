// The integral of a Gaussian likelihood over a box, by expectation propagation (Cunningham, Hennig
// and Lacoste-Julien 2011). Each lane holds one box.
#pragma once

#include "reduced.hpp"

namespace spinprint {
namespace {

constexpr double LOG_2PI = 1.8378770664093453;

// The moments of exp(shift · x − precision · x² / 2) between two bounds.
struct Slice {
  Lanes peak;  // the exponent's largest value there
  Lanes mass;  // the integral, over exp(peak)
  Lanes mean, variance;

  // Gauss's rule, over the part where the integrand is within e⁻⁸ of its peak. That holds in the
  // far tails and for a flat likelihood, where the error function cancels.
  Slice(Lanes precision, Lanes shift, Lanes low, Lanes high) {
    static constexpr double NODE[] = {0.1488743390, 0.4333953941, 0.6794095683, 0.8650633667,
                                      0.9739065285};
    static constexpr double WEIGHT[] = {0.2955242247, 0.2692667193, 0.2190863625, 0.1494513492,
                                        0.0666713443};
    const Lanes mode = lesser(greater(shift / precision, low), high),
                slope = shift - precision * mode;
    const Lanes reach = 16.0 / (greater(slope, -slope) + root(slope * slope + 16.0 * precision));
    const Lanes from = greater(low - mode, -reach), to = lesser(high - mode, reach);
    const Lanes middle = (from + to) * 0.5, half = (to - from) * 0.5, curvature = -0.5 * precision;
    Lanes sum{}, first{}, second{};
    for (int k = 0; k < 5; ++k) {
      const Lanes left = middle - NODE[k] * half, right = middle + NODE[k] * half;
      const Lanes below = exponential(left * (slope + curvature * left));
      const Lanes above = exponential(right * (slope + curvature * right));
      sum += WEIGHT[k] * (above + below), first += WEIGHT[k] * NODE[k] * (above - below);
      second += WEIGHT[k] * NODE[k] * NODE[k] * (above + below);
    }
    const Lanes inverse = 1.0 / sum;
    first *= inverse;
    peak = mode * (shift + curvature * mode), mass = sum * half,
    mean = mode + middle + half * first;
    variance = half * half * (second * inverse - first * first);
  }
};

// Each bound is stood for by a Gaussian site: exp(scale + shift · x − precision · x² / 2).
class Box {
 public:
  Buffer<Lanes> low, high, mean, covariance;
  Lanes log_integral;

  explicit Box(Index size) : n(size) {
    for (auto* each : {&low, &high, &mean, &scale, &shift, &precision}) each->zeros(n);
    covariance.zeros(n * n);
  }

  // A first site with the moments of the interval. Its scale leaves the interval's width out.
  void start_flat(Index i, Lanes from, Lanes to) {
    start(i, from, to, (from + to) * 0.5, 12.0 / square(to - from));
    scale[i] += (std::log(12.0) - LOG_2PI) / 2;
  }

  void start(Index i, Lanes from, Lanes to, Lanes centre, Lanes own_precision) {
    low[i] = from, high[i] = to, precision[i] = own_precision, shift[i] = own_precision * centre;
    scale[i] = -0.5 * shift[i] * centre;
  }

  // The Gaussian that the likelihood and the sites make together.
  void solve(const Tangent<Lanes>& t) {
    Lanes pull[128];
    log_integral = n * LOG_2PI / 2 - 0.5 * t.chi_square;
    for (Index i = 0; i < n; ++i) {
      for (Index j = 0; j <= i; ++j) covariance[i * n + j] = t.hessian[i * n + j];
      covariance[i * n + i] += precision[i];
      pull[i] = t.gradient[i] + shift[i] - precision[i] * t.point[i];
      log_integral += scale[i] + t.point[i] * (shift[i] - 0.5 * precision[i] * t.point[i]);
    }
    log_integral -= 0.5 * invert(&covariance[0], n);
    for (Index i = 0; i < n; ++i) {
      const Lanes step = Tangent<Lanes>::product(&covariance[i * n], pull, n);
      mean[i] = t.point[i] + step, log_integral += 0.5 * step * pull[i];
    }
  }

  // The marginal of one unknown without its own site: exp(log_scale + shift · x − precision · x² /
  // 2).
  struct Cavity {
    Lanes precision, shift, log_scale;
  };

  Cavity cavity(Index i) const {
    const Lanes variance = greater(covariance[i * n + i], splat(1e-300)), inverse = 1.0 / variance;
    return {greater(inverse - precision[i], 1e-12 * inverse), mean[i] * inverse - shift[i],
            -0.5 * (square(mean[i]) * inverse + logarithm(variance) + LOG_2PI) - scale[i]};
  }

  // Gives one unknown these moments, and lets the others follow.
  void match(Index i, Lanes to_mean, Lanes to_variance) {
    Lanes column[128];
    const Lanes inverse = 1.0 / greater(covariance[i * n + i], splat(1e-300));
    const Lanes move = (to_mean - mean[i]) * inverse,
                loss = (1.0 - to_variance * inverse) * inverse;
    for (Index j = 0; j < n; ++j) column[j] = covariance[i * n + j];
    for (Index j = 0; j < n; ++j) {
      mean[j] += move * column[j];
      const Lanes factor = loss * column[j];
      for (Index k = 0; k < n; ++k) covariance[j * n + k] -= factor * column[k];
    }
  }

  // Refits the site of each unknown in turn.
  void sweep() {
    for (Index i = 0; i < n; ++i) {
      const Cavity c = cavity(i);
      const Slice s(c.precision, c.shift, low[i], high[i]);
      // A sharper site would leave the next cavity to rounding.
      const Lanes variance =
          greater(s.variance, 1e-7 * lesser(1.0 / c.precision, square(high[i] - low[i])));
      const Lanes inverse = 1.0 / variance, log_mass = s.peak + logarithm(s.mass);
      log_integral += c.log_scale + log_mass;
      precision[i] = greater(inverse - c.precision, Lanes{});
      const Lanes whole = precision[i] + c.precision;
      shift[i] = s.mean * whole - c.shift;
      scale[i] = log_mass + 0.5 * (logarithm(whole) - LOG_2PI - square(s.mean) * whole);
      match(i, s.mean, 1.0 / whole);
    }
  }

 private:
  Index n;
  Buffer<Lanes> scale, shift, precision;
};

}  // namespace
}  // namespace spinprint
