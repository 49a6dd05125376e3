/* Sparse random mixtures of a matrix's rows. See fmm/skeleton.py. */

#include "loops.h"

#define PIECE 256 /* columns at a time, so that the sums stay in the cache */

/* Add row i of the matrix, times each `weights[i, m]`, to the row `places[i, m]` of `out`. */
FASTEST void mix(int64_t height, int64_t width, const double *restrict matrix, int64_t mixtures,
                 const double *weights, const int64_t *places, double *restrict out) {
    for (int64_t first = 0; first < width; first += PIECE) {
        const int64_t count = width - first < PIECE ? width - first : PIECE;
        for (int64_t entry = 0; entry < height * mixtures; entry++) {
            const double *row = matrix + entry / mixtures * width + first, weight = weights[entry];
            double *sum = out + places[entry] * width + first;
            for (int64_t j = 0; j < count; j++)
                sum[j] += weight * row[j];
        }
    }
}
