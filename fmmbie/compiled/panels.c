/* Panels as Chebyshev series. See geometry/panels.py and geometry/locate.py. */

#include <float.h>

#include "loops.h"

#define SAMPLES 32
#define FOOT_STEPS 12

INLINE double clipped(double t) { return t < -1 ? -1 : t > 1 ? 1 : t; }

/* Each series at its own `each` points. */
FASTEST void values(int64_t count, int64_t terms, int64_t each, const Complex *series, const double *t, Complex *out) {
    for (int64_t i = 0; i < count * each; i++)
        out[i] = chebyshev(series + i / each * terms, terms, t[i]);
}

/* From each panel's velocity at the samples to its series, with SAMPLES + 1 places; and the most that any uses. */
FASTEST void integrals(int64_t count, const Complex *velocity, const double *analysis, Complex *series,
                       int64_t *terms) {
    for (; count--; velocity += SAMPLES, series += SAMPLES + 1) {
        const Complex middle = velocity[SAMPLES / 2];
        double real[SAMPLES] = {0}, imaginary[SAMPLES] = {0}, top = 0;
        for (int j = 0; j < SAMPLES; j++) {
            const Complex change = velocity[j] - middle;
            for (int n = 0; n < SAMPLES; n++) {
                real[n] += creal(change) * analysis[j * SAMPLES + n];
                imaginary[n] += cimag(change) * analysis[j * SAMPLES + n];
            }
            top = dot(velocity[j], velocity[j]) > top ? dot(velocity[j], velocity[j]) : top;
        }
        Complex rate[SAMPLES + 2] = {0};
        int kept = 0;
        for (int n = SAMPLES - 1; n >= 0; n--) {
            const Complex term = CMPLX(real[n], imaginary[n]) + (n ? 0 : middle);
            if (!kept && dot(term, term) > DBL_EPSILON * DBL_EPSILON * top)
                kept = n + 1;
            rate[n] = kept ? term : 0;
        }
        series[0] = 0;
        for (int n = SAMPLES; n > 0; n--) {
            series[n] = ((n == 1 ? 2 : 1) * rate[n - 1] - rate[n + 1]) / (2 * n);
            series[0] += n % 2 ? 0 : n % 4 ? series[n] : -series[n];
        }
        *terms = kept + 1 > *terms ? kept + 1 : *terms;
    }
}

/* Move each t to the nearest point of its panel. `targets` are taken from the panels' anchors. */
FASTEST void feet(int64_t count, int64_t terms, int64_t rate_terms, const Complex *series, const Complex *rates,
                  const Complex *targets, double *t, Complex *offsets, Complex *velocities) {
    for (int64_t i = 0; i < count; i++, series += terms, rates += rate_terms) {
        double t_before = NAN, slope_before = NAN;
        for (int step = 0;; step++) {
            offsets[i] = chebyshev(series, terms, t[i]), velocities[i] = chebyshev(rates, rate_terms, t[i]);
            if (step == FOOT_STEPS || fabs(t[i] - t_before) < 1e-9)
                break;
            const double slope = dot(targets[i] - offsets[i], velocities[i]);
            const double secant = (slope_before - slope) / (t[i] - t_before);
            const double square = dot(velocities[i], velocities[i]);
            t_before = t[i], slope_before = slope;
            t[i] = clipped(t[i] + slope / (isfinite(secant) ? fmax(secant, square / 4) : square));
        }
    }
}
