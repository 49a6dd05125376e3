/* What all the loops share. */

#include <complex.h>
#include <math.h>
#include <stdint.h>
#include <string.h>

/* No product here meets an infinity, and C's care for that case would cost a call each time. */
#if defined(__GNUC__) && !defined(__clang__)
#pragma GCC optimize("cx-limited-range", "no-math-errno")
#else
#pragma STDC CX_LIMITED_RANGE ON
#endif

#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) /* Clang would rename the functions */
#define FASTEST __attribute__((target_clones("fma", "default"))) /* chosen when the library is loaded */
#else
#define FASTEST
#endif
#define INLINE static inline __attribute__((always_inline))

#ifndef CMPLX /* some C libraries define it for GCC alone */
#define CMPLX(x, y) __builtin_complex((double)(x), (double)(y))
#endif

#define EDITION 1 /* as in __init__.py */
#define PI 3.14159265358979323846

typedef double complex Complex;

INLINE double dot(Complex a, Complex b) { return creal(a) * creal(b) + cimag(a) * cimag(b); }
INLINE double length(Complex a) { return sqrt(dot(a, a)); }
INLINE Complex times_i(Complex a) { return CMPLX(-cimag(a), creal(a)); }

/* Clenshaw's recurrence for a Chebyshev series at a real point. */
INLINE Complex chebyshev(const Complex *series, int64_t terms, double t) {
    Complex last = 0, before = 0;
    for (int64_t n = terms - 1; n > 0; n--) {
        const Complex next = series[n] - before + 2 * t * last;
        before = last, last = next;
    }
    return series[0] - before + t * last;
}
