/* The two innermost loops of a solve. hankel.py and kernels.py give the formulas, and do without this file. */

#include <math.h>
#include <stdint.h>
#include <string.h>

#define DEGREE 8
#define LANES 4  /* series that are summed side by side, so that none waits for its own last step */
#define RUN 64   /* sources at a time, whose values stay in the nearest cache */

#if defined(__x86_64__) && defined(__GLIBC__)
#define FASTEST __attribute__((target_clones("fma", "default")))  /* chosen when the library is loaded */
#else
#define FASTEST
#endif

typedef struct { double re, im; } Complex;
typedef struct { Complex anchor, offset, normal, mono, di; } Functional;
typedef double Pair __attribute__((vector_size(16), aligned(8)));
typedef struct { Pair centre, series[DEGREE + 1]; } Row;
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

/* The tabulated function at LANES values of z, and minus its derivative. */
static inline void look_up(const Row *table, Spacing spacing, const double *z, Complex *values, Complex *slopes) {
    const Row *rows[LANES];
    double steps[LANES];
    Pair value[LANES], slope[LANES];
    for (int j = 0; j < LANES; j++) {
        double octaves = (double)(bits(z[j]) - bits(spacing.lowest)) * 0x1p-52;
        rows[j] = table + (int64_t)(spacing.per_octave * octaves + spacing.per_unit * z[j]);
        steps[j] = z[j] - rows[j]->centre[0];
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
}

/* Every z must lie within the table. */
FASTEST void hankels(const Row *table, const Spacing *spacing, int64_t count, const double *z, Complex *values,
                     Complex *slopes) {
    int64_t i = 0;
    for (; i + LANES <= count; i += LANES)
        look_up(table, *spacing, z + i, values + i, slopes + i);
    for (; i < count; i++) {
        Complex value[LANES], slope[LANES];
        look_up(table, *spacing, (double[LANES]){z[i], z[i], z[i], z[i]}, value, slope);
        values[i] = value[0], slopes[i] = slope[0];
    }
}

static inline int same_point(const Functional *a, const Functional *b) {
    return is_zero(minus(a->anchor, b->anchor)) && is_zero(minus(a->offset, b->offset));
}

/* Return how many entries were beyond the table. Those are left as NaN.
   Tests in a row that stand at one point share their look-ups, and so do such sources. */
FASTEST int64_t matrix(const Row *table, const Spacing *spacing, const Complex *wavenumber, int64_t height,
                       const Functional *tests, int64_t width, const Functional *sources, Complex *restrict out) {
    const Complex square = times(*wavenumber, *wavenumber);
    const double size = hypot(wavenumber->re, wavenumber->im), lowest = spacing->lowest, highest = spacing->highest;
    int64_t missed = 0;
    for (int64_t first = 0; first < width; first += RUN) {
        const Functional *run = sources + first;
        const int count = width - first < RUN ? width - first : RUN;
        int point_of[RUN], first_at[RUN], points = 0;
        for (int j = 0; j < count; j++) {
            if (!j || !same_point(run + j, run + j - 1))
                first_at[points++] = j;
            point_of[j] = points - 1;
        }
        Complex gaps[RUN], h0[RUN], slopes[RUN];
        double r[RUN], z[RUN];
        for (int64_t i = 0; i < height; i++) {
            const Functional test = tests[i];
            Complex *row = out + i * width + first;
            if (!i || !same_point(tests + i, tests + i - 1)) {
                for (int p = 0; p < points; p++) {
                    const Functional *source = run + first_at[p];
                    gaps[p] = minus(plus(minus(test.anchor, source->anchor), test.offset), source->offset);
                    r[p] = sqrt(dot(gaps[p], gaps[p]));
                    z[p] = size * r[p] >= lowest && size * r[p] <= highest ? size * r[p] : lowest;
                }
                hankels(table, spacing, points, z, h0, slopes);
            }
            for (int j = 0; j < count; j++) {
                const int p = point_of[j];
                double inverse = 1 / r[p], along_test = dot(gaps[p], test.normal);
                Complex h1 = scaled(slopes[p], size * inverse);
                Complex value = times(h0[p], run[j].mono), slope = times(scaled(h1, -along_test), run[j].mono);
                if (!is_zero(run[j].di)) {
                    double along_source = dot(gaps[p], run[j].normal);
                    Complex bend = scaled(minus(times(square, h0[p]), scaled(h1, 2)),
                                          along_test * inverse * along_source * inverse);
                    value = plus(value, times(scaled(h1, along_source), run[j].di));
                    slope = plus(slope, times(plus(scaled(h1, dot(test.normal, run[j].normal)), bend), run[j].di));
                }
                row[j] = plus(times(value, test.mono), times(slope, test.di));
                if (z[p] == lowest) {
                    row[j] = (Complex){r[p] == 0 ? 0 : NAN, 0};
                    missed += r[p] != 0;
                }
            }
        }
    }
    return missed;
}
