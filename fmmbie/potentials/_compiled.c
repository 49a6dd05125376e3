/* The two innermost loops of a solve. hankel.py and kernels.py give the formulas, and do without this file. */

#include <math.h>
#include <stdint.h>
#include <string.h>

#define DEGREE 8

typedef struct { double re, im; } Complex;
typedef struct { Complex anchor, offset, normal, mono, di; } Functional;
typedef struct { Complex centre, series[DEGREE + 1]; } Row;
typedef struct { double lowest, highest, per_octave, per_unit; } Spacing;

static inline Complex plus(Complex a, Complex b) { return (Complex){a.re + b.re, a.im + b.im}; }
static inline Complex minus(Complex a, Complex b) { return (Complex){a.re - b.re, a.im - b.im}; }
static inline Complex scaled(Complex a, double s) { return (Complex){a.re * s, a.im * s}; }
static inline double dot(Complex a, Complex b) { return a.re * b.re + a.im * b.im; }
static inline int is_zero(Complex a) { return a.re == 0 && a.im == 0; }

static inline Complex times(Complex a, Complex b) {
    return (Complex){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

static inline int64_t bits(double x) {
    int64_t result;
    memcpy(&result, &x, sizeof result);
    return result;
}

/* The tabulated function at z, and minus its derivative. */
static inline void look_up(const Row *table, Spacing spacing, double z, Complex *value, Complex *slope) {
    double octaves = (double)(bits(z) - bits(spacing.lowest)) * 0x1p-52;
    const Row *row = table + (int64_t)(spacing.per_octave * octaves + spacing.per_unit * z);
    double step = z - row->centre.re;
    *value = row->series[DEGREE];
    *slope = (Complex){0, 0};
    for (int n = DEGREE - 1; n >= 0; n--) {
        *slope = minus(scaled(*slope, step), *value);
        *value = plus(scaled(*value, step), row->series[n]);
    }
}

/* Every z must lie within the table. */
void hankels(const Row *table, const Spacing *spacing, int64_t count, const double *z, Complex *values,
             Complex *slopes) {
    for (int64_t i = 0; i < count; i++)
        look_up(table, *spacing, z[i], values + i, slopes + i);
}

/* Return how many entries were beyond the table. Those are left as NaN. */
int64_t matrix(const Row *table, const Spacing *given, const Complex *wavenumber, int64_t height,
               const Functional *tests, int64_t width, const Functional *sources, Complex *restrict out) {
    const Spacing spacing = *given;
    const Complex square = times(*wavenumber, *wavenumber);
    const double size = hypot(wavenumber->re, wavenumber->im);
    int64_t missed = 0;
    for (int64_t i = 0; i < height; i++) {
        const Functional test = tests[i];
        for (const Functional *source = sources; source < sources + width; source++, out++) {
            Complex gap = minus(plus(minus(test.anchor, source->anchor), test.offset), source->offset), h0, h1;
            double r = sqrt(dot(gap, gap)), z = size * r, inverse = 1 / r;
            if (!(z >= spacing.lowest && z <= spacing.highest)) {
                *out = (Complex){r == 0 ? 0 : NAN, 0};
                missed += r != 0;
                continue;
            }
            look_up(table, spacing, z, &h0, &h1);
            h1 = scaled(h1, size * inverse);
            double along_test = dot(gap, test.normal);
            Complex value = times(h0, source->mono), slope = times(scaled(h1, -along_test), source->mono);
            if (!is_zero(source->di)) {
                double along_source = dot(gap, source->normal);
                Complex bend = scaled(minus(times(square, h0), scaled(h1, 2)),
                                      along_test * inverse * along_source * inverse);
                value = plus(value, times(scaled(h1, along_source), source->di));
                slope = plus(slope, times(plus(scaled(h1, dot(test.normal, source->normal)), bend), source->di));
            }
            *out = plus(times(value, test.mono), times(slope, test.di));
        }
    }
    return missed;
}
