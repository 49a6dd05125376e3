/* (i/4) H0(ray z) and minus its derivative, at any z > 0. See potentials/hankel.py. */

#include "loops.h"

#define DEGREE 8
#define LANES 4 /* series that are summed side by side, so that none waits for its own last step */
#define ASYMPTOTIC_FROM 40
#define ASYMPTOTIC_TERMS 15
#define EULER 0.57721566490153286061

typedef double Pair __attribute__((vector_size(16), aligned(8)));
typedef struct { Pair centre, series[DEGREE + 1]; } Row;

/* `wanted` is raised to any larger z that is met, so that the caller can extend the table. */
typedef struct { double lowest, highest, per_octave, per_unit, wanted; } Spacing;

typedef struct {
    const Row *rows;
    Spacing *spacing;
    Complex k, ray;
    double size;
    Complex expansions[2][ASYMPTOTIC_TERMS]; /* Hankel's, in 1/z */
} Hankel;

INLINE Hankel hankel_of(const Row *rows, Spacing *spacing, Complex k) {
    Hankel hankel = {rows, spacing, k, k / cabs(k), cabs(k), {{0}}};
    for (int order = 0; order < 2; order++) {
        Complex *terms = hankel.expansions[order];
        terms[0] = (order ? (1 - I) * hankel.ray : 1 + I) / (4 * csqrt(PI * hankel.ray));
        for (int n = 1; n < ASYMPTOTIC_TERMS; n++) {
            const double ratio = (4 * order - (2 * n - 1) * (2 * n - 1)) / (8.0 * n);
            terms[n] = times_i(terms[n - 1] * conj(hankel.ray)) * ratio;
        }
    }
    return hankel;
}

/* From ASYMPTOTIC_FROM on. The factor exp(i ray z) is replaced by exp(i phase). */
INLINE void asymptotic(const Hankel *hankel, double z, Complex phase, Complex *value, Complex *slope) {
    const double inverse = 1 / z, size = sqrt(inverse) * (cimag(phase) ? exp(-cimag(phase)) : 1);
    const Complex wave = size * CMPLX(cos(creal(phase)), sin(creal(phase)));
    Complex first = 0, second = 0;
    for (int n = z > 4000 ? 4 : z > 200 ? 8 : ASYMPTOTIC_TERMS - 1; n >= 0; n--) {
        first = first * inverse + hankel->expansions[0][n];
        second = second * inverse + hankel->expansions[1][n];
    }
    *value = first * wave, *slope = second * wave;
}

static void beyond_table(const Hankel *hankel, double z, Complex *value, Complex *slope) {
    if (z > ASYMPTOTIC_FROM) {
        hankel->spacing->wanted = fmax(hankel->spacing->wanted, z);
        asymptotic(hankel, z, hankel->ray * z, value, slope);
        return;
    }
    /* Below the table, two terms of the power series are exact to rounding. */
    const Complex square = hankel->ray * hankel->ray * z * z;
    const Complex leading = I / 4 - CMPLX(log(z / 2) + EULER, carg(hankel->ray)) / (2 * PI);
    *value = leading * (1 - square / 4) - square / (8 * PI);
    *slope = (1 / (2 * PI) + square * (leading / 2 + 1 / (8 * PI))) / z;
}

INLINE int64_t bits(double x) {
    int64_t result;
    memcpy(&result, &x, sizeof result);
    return result;
}

/* At LANES values of z. */
INLINE void look_up(const Hankel *hankel, Spacing spacing, const double *z, Complex *values, Complex *slopes) {
    const Row *rows[LANES];
    double held[LANES], steps[LANES];
    Pair value[LANES], slope[LANES];
    for (int j = 0; j < LANES; j++) {
        held[j] = z[j] >= spacing.lowest && z[j] <= spacing.highest ? z[j] : spacing.lowest;
        const double octaves = (double)(bits(held[j]) - bits(spacing.lowest)) * 0x1p-52;
        rows[j] = hankel->rows + (int64_t)(spacing.per_octave * octaves + spacing.per_unit * held[j]);
        steps[j] = held[j] - rows[j]->centre[0];
        value[j] = rows[j]->series[DEGREE];
        slope[j] = (Pair){0, 0};
    }
    for (int n = DEGREE - 1; n >= 0; n--)
        for (int j = 0; j < LANES; j++) {
            slope[j] = slope[j] * steps[j] - value[j];
            value[j] = value[j] * steps[j] + rows[j]->series[n];
        }
    memcpy(values, value, sizeof value);
    memcpy(slopes, slope, sizeof slope);
    for (int j = 0; j < LANES; j++)
        if (held[j] != z[j])
            beyond_table(hankel, z[j], values + j, slopes + j);
}

INLINE void look_up_all(const Hankel *hankel, int64_t count, const double *z, Complex *values, Complex *slopes) {
    const Spacing spacing = *hankel->spacing;
    int64_t i = 0;
    for (; i + LANES <= count; i += LANES)
        look_up(hankel, spacing, z + i, values + i, slopes + i);
    for (; i < count; i++) {
        Complex value[LANES], slope[LANES];
        look_up(hankel, spacing, (double[LANES]){z[i], 1, 1, 1}, value, slope);
        values[i] = value[0], slopes[i] = slope[0];
    }
}
